"""A damped Newton step on f_i(x) + (deg_i / 2) xᵀP x − xᵀ pull_i, which stands in for its argmin in `admm`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edgeopt.core import wide
from edgeopt.core.arrays import Array, Mask, dots, invert, times
from edgeopt.core.cost import Cost
from edgeopt.core.linear import LinearCost
from edgeopt.core.method import State
from edgeopt.core.nodes import Nodes

WIDE_ACCURACY = 0.1
# A kept matrix is made anew once it mispredicts a step's effect by this share.
STALE_AT = 0.4


def penalised(x: Array, penalty: Array) -> Array:
    """Return P x. Of a wide model, P is a diagonal."""
    return x.dot(penalty) if penalty.ndim == 2 else x * penalty


def memory(cost: Cost, x: Array) -> State:
    """A smooth cost's Hessian changes slowly, so its inverse is kept, and most rounds are one pass over the rows."""
    if cost.wide or cost.kinks or not cost.loss.smooth or cost.loss.curvature_jumps:
        return {}
    value, gradient = cost.value_and_gradient(x)
    return {"value": value, "gradient": gradient}


def _inverses(nodes: Nodes, hessians: Array, penalty: Array, among: Mask | slice = slice(None)) -> Array:
    """Return what `from_memory` keeps, given the Hessians of these nodes."""
    nodes.cost.effort.flops += hessians.size * hessians.shape[1] * 4 / 3  # beyond a solve
    return invert(hessians + _shares(nodes)[among, :, None] * penalty)


def with_penalty(
    nodes: Nodes, state: State, penalty: Array, curvatures: Array, of_bound: bool = False
) -> State:
    """Return the entries that a new P changes. The curvatures that went into it may be the next step's Hessians."""
    if "gradient" not in state:
        return {"penalty": penalty}
    loss, stale = nodes.cost.loss, np.ones(nodes.cost.count)
    # A classifier's typical curvature is its Hessian, and at 0 so is its bound.
    if loss.quadratic or (loss.classifies and not (of_bound and state["x"].any())):
        return {"penalty": penalty, "inverse": _inverses(nodes, curvatures, penalty), "stale": 0 * stale}
    return {"penalty": penalty, "inverse": np.zeros(curvatures.shape), "stale": stale}


def _shares(nodes: Nodes) -> Array:
    """A lone node has no penalty, but a trace of one keeps its system invertible."""
    return np.maximum(nodes.links.degree[:, None], 1e-3)


@dataclass
class LocalStep:
    nodes: Nodes
    x: Array
    penalty: Array
    pull: Array

    def __post_init__(self) -> None:
        self.cost, self.degree, self.share = self.nodes.cost, self.nodes.links.degree, _shares(self.nodes)
        self._pressed_x = penalised(self.x, self.penalty)
        self.slope_of_links = self.degree[:, None] * self._pressed_x - self.pull

    def afresh(self) -> tuple[State, Array]:
        """Return what changes, and P times the new x."""
        cost, x = self.cost, self.x
        gradient = self.nodes.gradient(x) + self.slope_of_links
        if cost.wide and isinstance(cost, LinearCost):
            point = wide.newton_point(cost, x, gradient, self.share * self.penalty, WIDE_ACCURACY)
        else:
            matrices = cost.convex_hessian(x) + self.share[..., None] * self.penalty
            point = cost.kinks.newton_point(matrices, gradient, x)
        if cost.loss.quadratic:
            return {"x": point}, penalised(point, self.penalty)
        point, _, pressed = self._damped(point, gradient, cost.value(x), cost.value)
        return {"x": point}, self._pressed_x + pressed

    def from_memory(self, state: State) -> tuple[State, Array]:
        x, inverse, changes = self.x, state["inverse"], {}
        if (renew := (state["stale"] > 0) & self.nodes.working).any():
            inverse = changes["inverse"] = inverse.copy()
            inverse[renew] = _inverses(self.nodes, self.cost.convex_hessian_of(renew, x), self.penalty, renew)
        self.cost.effort.flops += 4 * inverse.size
        gradient = self.nodes.counted(state["gradient"]) + self.slope_of_links
        point = x - times(inverse, gradient)
        if self.cost.loss.quadratic:
            changes |= {"x": point, "gradient": self.cost.gradient(point), "stale": np.zeros(len(x))}
            return changes, penalised(point, self.penalty)

        def evaluate(at: Array) -> Array:
            changes["value"], changes["gradient"] = self.cost.value_and_gradient(at)
            return changes["value"]

        point, step, pressed = self._damped(point, gradient, state["value"], evaluate)
        miss = times(inverse, changes["gradient"] - state["gradient"] + self.share * pressed) - step
        stale = ~(dots(miss, penalised(miss, self.penalty)) <= STALE_AT**2 * dots(step, pressed))
        return changes | {"x": point, "stale": stale.astype(float)}, self._pressed_x + pressed

    def _damped(
        self, point: Array, gradient: Array, value: Array, evaluate: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """Halve the step until it gains. Return the last point evaluated, the step there, and P times that."""
        x, kinks = self.x, self.cost.kinks
        # The slack keeps rounding from deciding, so that all engines take the same branch.
        ceiling = value + 1e-10 * (np.abs(value) + np.abs(dots(x, self.pull)))
        gain = dots(gradient, point - x)
        if kinks:
            gain += kinks.value(point) - kinks.value(x)
        for halvings in range(31):
            pressed = penalised(step := point - x, self.penalty)
            of_links = dots(step, self.slope_of_links + self.degree[:, None] / 2 * pressed)
            too_far = ~(evaluate(point) + of_links <= ceiling + gain / 4) & self.nodes.working
            if halvings == 30 or not too_far.any():
                break
            point, gain = (
                np.where(too_far[:, None], (x + point) / 2, point),
                np.where(too_far, gain / 2, gain),
            )
        return point, step, pressed
