"""A damped Newton step on f_i(x) + (deg_i / 2) xᵀP x − xᵀ pull_i, which stands in for its argmin in `admm`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgeopt.core.arrays import Array, Mask, dots
from edgeopt.core.newton import matrix_free
from edgeopt.core.nodes import Nodes, State
from edgeopt.core.objective.linear import LinearCost
from edgeopt.core.objective.quadratic import Hessians

WIDE_ACCURACY = 0.1


def penalised(x: Array, penalty: Array) -> Array:
    """Return P x. Of a wide model, P is a diagonal."""
    return x.dot(penalty) if penalty.ndim == 2 else x * penalty


def shares(nodes: Nodes) -> Array:
    """A lone node has no penalty, but a trace of one keeps its system invertible."""
    return np.maximum(nodes.links.degree[:, None], 1e-3)


class Move(NamedTuple):
    point: Array
    step: Array  # from x to there
    p_times: Array  # P times the step


@dataclass
class LocalStep:
    nodes: Nodes
    x: Array
    penalty: Array
    pull: Array

    def __post_init__(self) -> None:
        self.cost, self.degree, self.share = (
            self.nodes.cost,
            self.nodes.links.degree[:, None],
            shares(self.nodes),
        )
        self.p_times_x = penalised(self.x, self.penalty)
        self.gradient_of_links = self.degree * self.p_times_x - self.pull

    def afresh(self) -> tuple[State, Array]:
        """Return what changes, and P times the new x."""
        cost, x = self.cost, self.x
        gradient = self.nodes.gradient(x) + self.gradient_of_links
        if cost.wide and isinstance(cost, LinearCost):
            point = matrix_free.newton_point(cost, x, gradient, self.share * self.penalty, WIDE_ACCURACY)
        else:
            matrices = cost.convex_hessian(x) + self.share[..., None] * self.penalty
            point = cost.nonsmooth.newton_point(Hessians(matrices), gradient, x)
        move = self.move_to(point)
        if not cost.loss.quadratic:
            move = self.line_search(move, gradient, cost.value(x), cost.value, self.nodes.working)
        return {"x": move.point}, self.p_times_x + move.p_times

    def move_to(self, point: Array) -> Move:
        return Move(point, step := point - self.x, penalised(step, self.penalty))

    def line_search(
        self, move: Move, gradient: Array, value: Array, evaluate: Callable[[Array], Array], among: Mask
    ) -> Move:
        """Halve these nodes' steps until they meet the Armijo condition. The point returned was evaluated last."""
        x, nonsmooth = self.x, self.cost.nonsmooth
        # The slack keeps rounding from deciding, so that all engines take the same branch.
        ceiling = value + 1e-10 * np.abs(value) + 1e-14 * np.abs(dots(x, self.pull))
        gain = dots(gradient, move.step)
        if nonsmooth:
            gain += nonsmooth.value(move.point) - nonsmooth.value(x)
        for halvings in range(31):
            of_links = dots(move.step, self.gradient_of_links + self.degree / 2 * move.p_times)
            too_far = ~(evaluate(move.point) + of_links <= ceiling + gain / 4) & among
            if halvings == 30 or not too_far.any():
                break
            move = self.move_to(np.where(too_far[:, None], (x + move.point) / 2, move.point))
            gain = np.where(too_far, gain / 2, gain)
        return move
