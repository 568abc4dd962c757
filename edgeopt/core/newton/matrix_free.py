"""Newton steps by conjugate gradients, for a model too wide for a d × d matrix."""

from collections.abc import Callable

import numpy as np

from edgeopt.core.arrays import Array, Mask, dots
from edgeopt.core.objective.linear import LinearCost

Operator = Callable[[Array], Array]
MAX_PRODUCTS = 200


def newton_point(cost: LinearCost, x: Array, gradient: Array, shift: Array, accuracy: float) -> Array:
    """As `Nonsmooth.newton_point` for the Hessian plus diag(shift), but only until `accuracy` of the gradient is left.

    The shift also preconditions. Unlike the Hessian's diagonal, it leads no step into directions that no row
    has, from where only l2 would slowly bring it back.
    """
    of_cost, nonsmooth = cost.hessian_times(x), cost.nonsmooth

    def times(vector: Array) -> Array:
        return of_cost(vector) + shift * vector

    if not nonsmooth:
        return x + _conjugate_gradients(times, -gradient, shift, True, accuracy)
    full_gradient, free, lower, upper = nonsmooth.face(gradient, x)
    step = _conjugate_gradients(times, -full_gradient, shift, free, accuracy)
    for _ in range(30):  # clipping a long step at the kinks can turn it uphill
        point = np.clip(x + step, lower, upper)
        uphill = dots(point - x, full_gradient + times(point - x) / 2) > 0
        if not uphill.any():
            break
        step[uphill] /= 4
    return point


def _conjugate_gradients(
    times: Operator, target: Array, diagonal: Array, free: Mask | bool, accuracy: float
) -> Array:
    """Each node stops by itself, so that a block of nodes takes the steps that they would take alone."""
    inverse = free / diagonal
    solution, left = np.zeros_like(target), target.copy()
    heading = inverse * left
    size = dots(left, heading)
    enough = accuracy**2 * size
    for _ in range(MAX_PRODUCTS):
        if not (going := size > enough).any():
            break
        product = times(heading)
        length = np.divide(size, dots(heading, product), out=np.zeros_like(size), where=going)[:, None]
        solution += length * heading
        left -= length * product
        scaled, last = inverse * left, size
        size = dots(left, scaled)
        heading = scaled + np.divide(size, last, out=np.zeros_like(size), where=going)[:, None] * heading
    return solution
