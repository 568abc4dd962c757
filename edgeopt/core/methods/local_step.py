"""A damped Newton step on f_i(x) + (deg_i / 2) xᵀP x − xᵀ pull_i, which stands in for its argmin in `admm`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edgeopt.core import wide
from edgeopt.core.arrays import Array, dots, invert, times
from edgeopt.core.cost import Cost
from edgeopt.core.linear import LinearCost
from edgeopt.core.method import State
from edgeopt.core.nodes import Nodes

WIDE_ACCURACY = 0.1
# A kept matrix is made anew once it mispredicts a step's effect by this share.
STALE_AT = 0.4


def penalised(x: Array, penalty: Array) -> Array:
    """Return P x. Of a wide model, P is a diagonal."""
    return x @ penalty if penalty.ndim == 2 else x * penalty


def memory(cost: Cost, x: Array) -> State:
    """A smooth cost's Hessian changes slowly, so its inverse is kept, and most rounds are one pass over the rows."""
    if cost.wide or cost.kinks or not cost.loss.smooth or cost.loss.curvature_jumps:
        return {}
    value, gradient = cost.value_and_gradient(x)
    inverse = np.zeros((*x.shape, cost.width))
    return {"value": value, "gradient": gradient, "inverse": inverse, "stale": np.ones(len(x))}


@dataclass
class LocalStep:
    nodes: Nodes
    x: Array
    penalty: Array
    pull: Array

    def __post_init__(self) -> None:
        self.cost, self.degree = self.nodes.cost, self.nodes.links.degree[:, None]
        self.slope_of_links = self.degree * penalised(self.x, self.penalty) - self.pull
        # A lone node has no penalty, but a trace of one keeps its system invertible.
        self.share = np.maximum(self.degree, 1e-3)

    def afresh(self) -> State:
        cost, x = self.cost, self.x
        gradient = self.nodes.gradient(x) + self.slope_of_links
        if cost.wide and isinstance(cost, LinearCost):
            point = wide.newton_point(cost, x, gradient, self.share * self.penalty, WIDE_ACCURACY)
        else:
            point = cost.kinks.newton_point(self._matrices(), gradient, x)
        if cost.loss.quadratic:
            return {"x": point}
        return {"x": self._damped(point, gradient, cost.value(x), cost.value)}

    def from_memory(self, state: State) -> State:
        x, inverse, changes = self.x, state["inverse"], {}
        if (renew := (state["stale"] > 0) & self.nodes.working).any():
            inverse = changes["inverse"] = inverse.copy()
            inverse[renew] = invert(self._matrices()[renew])
            self.cost.effort.flops += x.size * x.shape[1] ** 2 * 4 / 3  # beyond a solve
        self.cost.effort.flops += 4 * inverse.size
        gradient = self.nodes.counted(state["gradient"]) + self.slope_of_links
        point = x - times(inverse, gradient)
        if self.cost.loss.quadratic:
            return changes | {"x": point, "gradient": self.cost.gradient(point), "stale": np.zeros(len(x))}

        def evaluate(at: Array) -> Array:
            changes["value"], changes["gradient"] = self.cost.value_and_gradient(at)
            return changes["value"]

        point = self._damped(point, gradient, state["value"], evaluate)
        step = point - x
        pressed = penalised(step, self.penalty)
        miss = times(inverse, changes["gradient"] - state["gradient"] + self.share * pressed) - step
        stale = ~(dots(miss, penalised(miss, self.penalty)) <= STALE_AT**2 * dots(step, pressed))
        return changes | {"x": point, "stale": stale.astype(float)}

    def _matrices(self) -> Array:
        return self.cost.convex_hessian(self.x) + self.share[..., None] * self.penalty

    def _of_links(self, at: Array) -> Array:
        return dots(at, self.degree / 2 * penalised(at, self.penalty) - self.pull)

    def _damped(
        self, point: Array, gradient: Array, value: Array, evaluate: Callable[[Array], Array]
    ) -> Array:
        """Halve the step until it gains. The point returned is the last one evaluated."""
        x, kinks = self.x, self.cost.kinks
        # The slack keeps rounding from deciding, so that all engines take the same branch.
        ceiling = value + self._of_links(x) + 1e-10 * (np.abs(value) + np.abs(dots(x, self.pull)))
        gain = dots(gradient, point - x) + kinks.value(point) - kinks.value(x)
        for halvings in range(31):
            too_far = ~(evaluate(point) + self._of_links(point) <= ceiling + gain / 4) & self.nodes.working
            if halvings == 30 or not too_far.any():
                break
            point, gain = (
                np.where(too_far[:, None], (x + point) / 2, point),
                np.where(too_far, gain / 2, gain),
            )
        return point
