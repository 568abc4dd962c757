"""How near a model is to the best under the hinge loss, which has no Newton step to tell."""

from typing import NamedTuple

import numpy as np

from edgeopt.core.arrays import Array, dots
from edgeopt.core.nodes import Nodes
from edgeopt.core.objective.linear import LinearCost
from edgeopt.core.objective.losses import SoftHinge
from edgeopt.core.objective.row_blocks import RowBlock
from edgeopt.core.requests import Steps, Sum

# The objective may exceed the least by this many tolerances.
SLACK = 100


class Gap(NamedTuple):
    objective: float
    floor: float  # no model has a lower objective
    of_smoothing: float  # how far apart the two would be at the optimum of the rounded loss


def duality_gap(nodes: Nodes, x: Array, model: Array, width: float, for_stopping: bool) -> Steps[Gap]:
    """For any α in [0, 1], α (1 − yt) lies below the hinge. So the least F with such planes is a lower bound.

    Each node takes its α from the slopes, at its own x, of the hinge rounded off over `width`.
    """
    cost = nodes.cost
    assert isinstance(cost, LinearCost)

    def planes(block: RowBlock) -> Array:
        t, y = cost.scored(block, x)
        shares = -y * SoftHinge(width).gradient(t, y)
        below = dots(block.weights, cost.loss.value(t, y) - shares * (1 - y * t))
        by_class = (block.weights * shares)[..., None] * (y[..., None] == [-1, 1])
        gradients = block.rmatvec(by_class * [1, -1]).swapaxes(1, 2)
        return np.column_stack([below, np.dstack([by_class.sum(axis=1), gradients]).reshape(len(t), -1)])

    def finish(total: Array) -> Array:
        mean = total / nodes.fleet_size
        return np.array([mean[0], _lower_bound(nodes, mean[2:].reshape(2, -1)), mean[1]])

    parts = np.column_stack([cost.value(nodes.everywhere(model)), cost.total(planes)])
    return Gap(*(yield Sum(parts, finish, for_stopping=for_stopping)).tolist())


def _lower_bound(nodes: Nodes, planes: Array) -> float:
    """`planes` has a row for each class: the height at x = 0, and the slope."""
    problem, nonsmooth, heights = nodes.plan.problem, nodes.cost.nonsmooth, planes[:, 0]
    # A plane that slopes along the free intercept bounds nothing, so the heavier class gives way.
    plane = (heights.min() / np.maximum(heights, 1e-300) if problem.intercept else np.ones(2)) @ planes
    height, slope = plane[0], plane[1:][: nonsmooth.weight_count]
    if not problem.l2:
        return float(height * min(1, problem.l1 / max(np.abs(slope).max(), 1e-300)))
    weights = nonsmooth.prox(-slope / problem.l2, 1 / problem.l2)
    return float(height + weights @ (slope + problem.l2 / 2 * weights) + nonsmooth.value(weights))
