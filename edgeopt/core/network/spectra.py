"""Lanczos estimates of a large graph's extreme eigenvalues, with no dense matrix and in time linear in its links."""

from collections.abc import Callable

import numpy as np

from edgeopt.core.arrays import Array, Index
from edgeopt.core.rng import Purpose, uniform

MAX_DENSE = 2000  # nodes, up to which eigenvalues are exact
TOP_STEPS, TOP_MARGIN = 100, 1.01
GAP_STEPS, GAP_TOLERANCE = 400, 1e-3
CHECK_EVERY = 20

# Multiplies a vector by a symmetric positive semidefinite matrix that takes constant vectors to 0.
Operator = Callable[[Array], Array]


def top(apply: Operator, size: int) -> float:
    """Return the largest eigenvalue, from above: step sizes rest on it.

    Lanczos approaches it from below. From a random start, the probability that so many steps leave it
    short by more than the margin falls as exp(−2 steps √0.01) √size, whatever the spectrum.
    """
    return TOP_MARGIN * float(_ritz_values(apply, _noise(size), TOP_STEPS)[-1])


def gap(apply: Operator, order: Index) -> float:
    """Return the second-least eigenvalue, from above. `order` lists the nodes as a walk outward meets them.

    On a long, thin graph a random start would need as many steps as there are nodes. One that
    changes slowly along the walk is near the eigenvector already.
    """
    start = 1e-3 * _noise(len(order))
    start[order] += np.cos(np.pi * (np.arange(len(order)) + 0.5) / len(order))
    return float(_ritz_values(apply, start, GAP_STEPS, GAP_TOLERANCE)[0])


def _noise(size: int) -> Array:
    return uniform(0, Purpose.TOPOLOGY, np.arange(size)) - 0.5


def _ritz_values(apply: Operator, start: Array, steps: int, tolerance: float = 0.0) -> Array:
    """Lanczos among the vectors that sum to 0, until the least value moves by less than `tolerance`.

    It keeps no basis. Rounding then repeats some values, which does the extreme ones no harm.
    """
    vector, last = start - start.mean(), np.zeros(len(start))
    vector /= np.linalg.norm(vector)
    diagonal, beside, least = [], [0.0], np.inf
    while True:
        rest = apply(vector) - beside[-1] * last
        diagonal.append(float(rest @ vector))
        rest -= diagonal[-1] * vector
        rest -= rest.mean()
        length = float(np.linalg.norm(rest))
        done = len(diagonal) == steps or length <= 1e-10 * max(diagonal)
        if done or len(diagonal) % CHECK_EVERY == 0:
            values = np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside[1:], -1)).astype(float)
            if done or (tolerance and least - values[0] < tolerance * values[0]):
                return values
            least = values[0]
        beside.append(length)
        vector, last = rest / length, vector
