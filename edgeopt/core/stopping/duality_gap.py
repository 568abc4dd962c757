"""The stopping rule for the hinge loss, which has no Newton step to go by: a duality gap."""

from typing import NamedTuple

import numpy as np

from edgeopt.core.algorithm import Check
from edgeopt.core.arrays import Array, dots
from edgeopt.core.named_sums import decide
from edgeopt.core.newton.distance import ratio
from edgeopt.core.nodes import Nodes
from edgeopt.core.objective.linear import LinearCost
from edgeopt.core.objective.losses import SoftHinge
from edgeopt.core.objective.row_blocks import RowBlock
from edgeopt.core.requests import Steps
from edgeopt.core.status import Status
from edgeopt.core.stopping.rule import StoppingRule

# The objective may exceed the least by this many tolerances.
SLACK = 100


class Gap(NamedTuple):
    objective: float = 0.0
    floor: float = 0.0  # the dual objective: no model has a lower objective
    of_smoothing: float = 0.0  # how far apart the two would be at the optimum of the smoothed loss


class _GapPart(NamedTuple):
    objective: float
    of_smoothing: float
    # Of each class, the linear function Σ α (1 − yt) of x:
    negative_height: float  # at x = 0
    negative_gradient: Array
    positive_height: float
    positive_gradient: Array


class DualityGapRule:
    def __init__(self) -> None:
        self._floor = 0.0  # the best lower bound so far

    def check(self, rule: StoppingRule, x: Array, k: int, width: float) -> Steps[Check]:
        """`width` is that over which the method smooths the hinge."""
        plan = rule.nodes.plan
        model, blown_up = yield from rule.mean(x)
        if blown_up:
            return Check(k, model, status=Status.DIVERGED)
        if rule.nonsmooth:  # a mean of estimates has no exact zeros
            model = rule.nonsmooth.snapped(model, 10 * plan.tolerance * float(np.abs(model).max()))
        check, _ = yield from rule.survey(x, model, k)
        gap = yield from duality_gap(rule.nodes, x, model, width, for_stopping=True)
        self._floor = max(self._floor, gap.floor)
        excess = ratio(max(gap.objective - self._floor, 0), gap.objective)
        near = max(excess, check.disagreement) <= SLACK * plan.tolerance
        return check._replace(error=excess, estimate=excess, status=plan.status_after(k, near))


def duality_gap(nodes: Nodes, x: Array, model: Array, width: float, for_stopping: bool) -> Steps[Gap]:
    """For any dual variable α in [0, 1], α (1 − yt) lies below the hinge. The least F with those is a lower bound.

    Each node takes its α from the gradient, at its own x, of the hinge smoothed over `width`.
    """
    cost = nodes.cost
    assert isinstance(cost, LinearCost)

    def dual_variables(block: RowBlock) -> tuple[Array, Array, Array]:
        t, y = cost.scored(block, x)
        return t, y, -y * SoftHinge(width).gradient(t, y)

    def of_smoothing(block: RowBlock) -> Array:
        t, y, alpha = dual_variables(block)
        return dots(block.weights, cost.loss.value(t, y) - alpha * (1 - y * t))

    def by_class(block: RowBlock) -> Array:
        _, y, alpha = dual_variables(block)
        return (block.weights * alpha)[..., None] * (y[..., None] == [-1, 1])

    def finish(total: _GapPart) -> Gap:
        size = nodes.fleet_size
        heights = np.array([total.negative_height, total.positive_height]) / size
        gradients = np.array([total.negative_gradient, total.positive_gradient]) / size
        return Gap(total.objective / size, _lower_bound(nodes, heights, gradients), total.of_smoothing / size)

    heights = cost.total(lambda block: by_class(block).sum(axis=1)).sum(axis=0)
    gradients = cost.total(lambda block: block.rmatvec(by_class(block) * [1, -1])).sum(axis=0).T
    objective, gap = cost.value(nodes.everywhere(model)).sum(), cost.total(of_smoothing).sum()
    part = _GapPart(objective, gap, heights[0], gradients[0], heights[1], gradients[1])
    return decide(part, finish, Gap(), for_stopping)


def _lower_bound(nodes: Nodes, heights: Array, gradients: Array) -> float:
    problem, nonsmooth = nodes.plan.problem, nodes.cost.nonsmooth
    # Make the dual variables feasible. The intercept is unpenalised, so the two classes' must have the same
    # sum: scale the larger class's down.
    scales = heights.min() / np.maximum(heights, 1e-300) if problem.intercept else np.ones(2)
    height, gradient = scales @ heights, (scales @ gradients)[: nonsmooth.weight_count]
    if not problem.l2:
        return float(height * min(1, problem.l1 / max(np.abs(gradient).max(), 1e-300)))
    weights = nonsmooth.prox(-gradient / problem.l2, 1 / problem.l2)
    return float(height + weights @ (gradient + problem.l2 / 2 * weights) + nonsmooth.value(weights))
