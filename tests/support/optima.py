"""Pooled fits of every loss, in a ball or a box, from scipy alone."""

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.special import expit, huber

from support.fleets import design


def objective(rows, targets, loss, l2=0.001, delta=1.0):
    """Return a function that gives F and its gradient."""
    a, ridge = design(rows), np.append(np.full(rows.shape[1], l2), 0)

    def both(x):
        t = a @ x
        r = t - targets
        values, slopes = {
            "squared": lambda: (r**2 / 2, r),
            "huber": lambda: (huber(delta, r), np.clip(r, -delta, delta)),
            "fair": lambda: (
                delta * abs(r) - delta**2 * np.log1p(abs(r) / delta),
                delta * r / (delta + abs(r)),
            ),
            "logistic": lambda: (np.logaddexp(0, -targets * t), -targets * expit(-targets * t)),
        }[loss]()
        return values.mean() + ridge @ x**2 / 2, a.T @ slopes / len(a) + ridge * x

    return both


def optimum(rows, targets, loss, l2=0.001, delta=1.0, ball=None, box=None):
    """SLSQP gets near. Solving x = project(x − ∇F) then gives the digits that comparing values cannot."""
    both, features = objective(rows, targets, loss, l2, delta), rows.shape[1]
    start = np.append(np.zeros(features), np.median(targets))
    unit, size = both(start)[0], targets.std()

    def project(x):
        weights = np.clip(x[:-1], *box) if box else x[:-1]
        return np.append(weights * ball / max(ball, np.linalg.norm(weights)) if ball else weights, x[-1])

    def scaled(u):
        value, gradient = both(size * u)
        return value / unit, size * gradient / unit

    inside = {"type": "ineq", "fun": lambda u: 1 - (size * u[:-1]) @ (size * u[:-1]) / ball**2}
    near = minimize(
        scaled,
        start / size,
        method="SLSQP",
        jac=True,
        bounds=[np.divide(box, size)] * features + [(None, None)] if box else None,
        constraints=[inside] if ball else [],
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    exact = least_squares(
        lambda x: x - project(x - both(x)[1]), size * near.x, xtol=1e-15, ftol=None, gtol=None
    )
    assert np.abs(exact.fun).max() < 1e-10
    return project(exact.x)
