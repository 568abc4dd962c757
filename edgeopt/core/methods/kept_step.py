"""The local step of `admm` for a smooth cost, whose Hessian changes slowly.

A node keeps the inverse matrix of its Newton step. That matrix also foretells the gradient after a step, at no
cost. So a node looks at its rows only as often as it takes to keep that forecast honest. Its state:

    inverse            of its Hessian + deg P; `stale` asks for a new one
    value, gradient    at x: exact after a look, else foretold, the value from above
    gap                it looks in every round whose count is a multiple of this,
    reach, travelled   and when its steps since the last look add up to more than `reach`, in P's norm
"""

import numpy as np

from edgeopt.core.arrays import Array, Mask, dots, invert, times
from edgeopt.core.method import State
from edgeopt.core.methods.local_step import LocalStep, penalised, shares
from edgeopt.core.nodes import Nodes

# A kept matrix is made anew once it mispredicts a step's effect by this share.
STALE_AT = 0.4
# The mispredictions between two looks may add up to this share of a step.
MOST_DRIFT = 0.3
LONGEST_GAP = 8
# Forecasts cost a few more rounds in a hundred. A node with fewer numbers than this saves too little for that.
WORTH_A_GAP = 100_000
LEEWAY = 1.5  # by which steps may grow before a look is due early
ROUNDING = 1e-14  # of x. Less than this decides nothing, so that all engines take the same branch.


def memory(nodes: Nodes, x: Array) -> State:
    """Return the first entries, or none for a cost that needs each step afresh."""
    cost = nodes.cost
    if cost.wide or cost.kinks or not cost.loss.smooth or cost.loss.curvature_jumps:
        return {}
    value, gradient = cost.value_and_gradient(x)
    return {"value": value, "gradient": nodes.counted(gradient), "travelled": np.zeros(len(x))}


def with_penalty(
    nodes: Nodes, state: State, penalty: Array, curvatures: Array, of_bound: bool = False
) -> State:
    """Return the entries that a new P changes. The curvatures that went into it may be the next step's Hessians."""
    if "gradient" not in state:
        return {"penalty": penalty}
    loss, ones = nodes.cost.loss, np.ones(nodes.cost.count)
    changes = {"penalty": penalty, "gap": ones, "reach": 0 * ones}
    # A classifier's typical curvature is its Hessian. With two classes and at 0, so is its bound.
    at_bound = loss.outputs == 1 and not state["x"].any()
    if loss.quadratic or (loss.classifies and (at_bound or not of_bound)):
        return changes | {"inverse": _inverses(nodes, curvatures, penalty), "stale": 0 * ones}
    return changes | {"inverse": np.zeros(curvatures.shape), "stale": ones}


def _inverses(nodes: Nodes, hessians: Array, penalty: Array, among: Mask | slice = slice(None)) -> Array:
    nodes.cost.effort.flops += hessians.size * hessians.shape[1] * 4 / 3  # beyond a solve
    return invert(hessians + shares(nodes)[among, :, None] * penalty)


class KeptStep(LocalStep):
    def take(self, state: State, k: int) -> tuple[State, Array]:
        """Return what changes, and P times the new x."""
        renewed = self._renewed(state)
        state = state | renewed
        self.cost.effort.flops += 4 * state["inverse"].size
        step = -times(state["inverse"], state["gradient"] + self.slope_of_links)
        point, pressed = self.x + step, penalised(step, self.penalty)
        foretold = -self.slope_of_links - self.share * pressed  # a full step ends where the two balance
        if self.cost.loss.quadratic:  # the forecast is exact, and a look only clears it of rounding
            gradient = foretold if (k + 1) % LONGEST_GAP else self.nodes.gradient(point)
            return {"x": point, "gradient": gradient}, self.pressed_x + pressed
        # The model's own rise, and as much again as the step should gain, which covers the model's error.
        rise = dots(step, (foretold - state["gradient"]) / 2 - self.slope_of_links)
        travelled = state["travelled"] + _size(step, pressed)
        changes = {"x": point, "value": state["value"] + rise, "gradient": foretold, "travelled": travelled}
        looks = (((k + 1) % state["gap"] == 0) | ~(travelled <= state["reach"])) & self.nodes.working
        if looks.any():
            changes, pressed = self._look(state, changes, looks)
        return renewed | changes, self.pressed_x + pressed

    def _renewed(self, state: State) -> State:
        if not (state["stale"].any() and (stale := (state["stale"] > 0) & self.nodes.working).any()):
            return {}
        inverse, hessians = state["inverse"].copy(), self.cost.convex_hessian_of(stale, self.x)
        inverse[stale] = _inverses(self.nodes, hessians, self.penalty, stale)
        return {"inverse": inverse}

    def _look(self, state: State, unseen: State, looks: Mask) -> tuple[State, Array]:
        """Correct the forecast of these nodes by their rows, and set when they look next."""
        value, gradient = unseen["value"], unseen["gradient"]

        def evaluate(at: Array) -> Array:
            value[looks], gradient[looks] = self.cost.value_and_gradient_of(looks, at)
            return value

        self.nodes.counts.gradients.add(looks)
        slope = state["gradient"] + self.slope_of_links
        point, step, pressed = self.damped(unseen["x"], slope, state["value"], evaluate, looks)
        miss = times(state["inverse"], gradient - state["gradient"] + self.share * pressed) - step
        size = _size(step, pressed) + ROUNDING * _size(self.x, self.pressed_x) + 1e-300
        error = _size(miss, penalised(miss, self.penalty)) / (state["travelled"] + size)
        stale = looks & ~(error <= STALE_AT)
        seen = unseen | {
            "x": point,
            "stale": stale.astype(float),
            "travelled": np.where(looks, 0.0, unseen["travelled"]),
        }
        if not (long := self.cost.sizes * self.cost.width >= WORTH_A_GAP).any():
            return seen, pressed
        longest = np.minimum(2 * state["gap"], np.where(long, LONGEST_GAP, 1))
        gap = np.minimum(longest, 2.0 ** np.floor(np.log2(np.fmax(MOST_DRIFT / (error + 1e-9), 1))))
        return seen | {
            "gap": np.where(looks, gap, state["gap"]),
            "reach": np.where(looks, LEEWAY * gap * size, state["reach"]),
        }, pressed


def _size(vector: Array, pressed: Array) -> Array:
    """Its length in P's norm, given P times it."""
    return np.sqrt(np.abs(dots(vector, pressed)))
