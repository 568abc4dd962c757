"""The optimum in 90-digit decimal arithmetic, on the rows exactly as doubles hold them."""

from decimal import Decimal, localcontext

import numpy as np

exact = np.vectorize(lambda number: Decimal(float(number)), otypes=[object])


def exact_optimum(rows, targets, loss, l2, weights, intercept, delta=1.0):
    """Return the distance of a model from it, as `converged` defines that, and its own weights.

    The search starts at the model, to save time. The problem is convex, so the start cannot change the end.
    """
    with localcontext(prec=90, Emax=10**9, traps=[]):
        rows, y, n = exact(rows), exact(targets), len(rows)
        centre = rows.sum(axis=0) / n
        spread = np.sqrt(((rows - centre) ** 2).sum(axis=0) / n)
        a = np.column_stack([(rows - centre) / spread, exact(np.ones(n))])
        ridge = exact([*[l2] * len(centre), 0])
        given = np.append(exact(weights) * spread, Decimal(intercept) + exact(weights) @ centre)
        x = _minimum(a, y, _terms(loss, Decimal(delta)), ridge, given)
        off = max(_norm(given[:-1] - x[:-1]) / _norm(x[:-1]), _norm(given - x) / _norm(x))
        return float(off), (x[:-1] / spread).astype(float)


def _terms(loss, delta):
    """Return what gives a row's loss and its two derivatives."""

    def squared(t, y):
        return (t - y) ** 2 / 2, t - y, Decimal(1)

    def huber(t, y):
        r = t - y
        return squared(t, y) if abs(r) <= delta else (delta * (abs(r) - delta / 2), delta.copy_sign(r), 0 * r)

    def fair(t, y):
        size = abs(t - y) / delta
        return delta**2 * (size - (1 + size).ln()), (t - y) / (1 + size), 1 / (1 + size) ** 2

    def logistic(t, y):
        wrong = 1 / (1 + (y * t).exp())
        return (1 + (-y * t).exp()).ln(), -y * wrong, wrong * (1 - wrong)

    def poisson(t, y):
        return (mean := t.exp()) - y * t, mean - y, mean

    return {own.__name__: own for own in (squared, huber, fair, logistic, poisson)}[loss]


def _minimum(a, y, terms, ridge, x):
    def at(x):
        values, slopes, curvatures = np.array([terms(*row) for row in zip(a @ x, y, strict=True)]).T
        return values.sum() / len(y) + ridge @ x**2 / 2, slopes @ a / len(y) + ridge * x, curvatures

    value, gradient, curvatures = at(x)
    for _ in range(200):
        hessian = (a.T * (curvatures + Decimal("1e-45"))) @ a / len(y) + np.diag(ridge)
        step = _solve(hessian, gradient)
        if _norm(step[:-1]) <= _norm(x[:-1]) / 10**13 and _norm(step) <= _norm(x) / 10**13:
            return x
        while not (new := at(x - step))[0] <= value:
            step = step / 4
        x, (value, gradient, curvatures) = x - step, new
    raise AssertionError("the oracle found no minimum near this model")


def _solve(matrix, vector):
    table = np.column_stack([matrix, vector])
    for place in range(len(vector)):
        pivot = table[place] / table[place, place]
        table = table - np.outer(table[:, place], pivot)
        table[place] = pivot
    return table[:, -1]


def _norm(vector):
    return (vector @ vector).sqrt()
