"""The pooled fit: a fit of rows that are all in one place, by Newton's method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.newton import matrix_free
from edgeopt.core.newton.curvature import Curvature
from edgeopt.core.objective.build import build_cost
from edgeopt.core.objective.cost import Cost
from edgeopt.core.objective.linear import LinearCost
from edgeopt.core.objective.losses import SoftHinge
from edgeopt.core.objective.problem import Effort, Problem, Shard
from edgeopt.core.objective.scaling import Scaling, agree_on_scaling


@dataclass(frozen=True)
class PooledFit:
    cost: Cost
    scaling: Scaling
    x: Array
    settled: bool  # false where there is no best fit, as for separable labels without a penalty

    def objective(self, points: Array) -> Array:
        """Return F at each row of `points`."""
        return np.concatenate([self.cost.value(point[None]) for point in points])


def fit_pooled(problem: Problem, shard: Shard, most_steps: int, effort: Effort | None = None) -> PooledFit:
    with np.errstate(all="ignore"):
        scaling = _scaling(problem, shard)
        cost = build_cost(problem, [shard], scaling, 1, effort or Effort())
        stages, x = [cost], cost.nonsmooth.project(cost.origin())
        if isinstance(cost, LinearCost) and not cost.loss.smooth:
            stages = [cost.with_loss(SoftHinge(width)) for width in 0.1 ** np.arange(8)]
        for stage in stages:
            x, settled = _newton(stage, x, most_steps)
    return PooledFit(cost, scaling, x[0], settled)


def _scaling(problem: Problem, shard: Shard) -> Scaling:
    steps, total = agree_on_scaling(problem, [shard]), None
    try:
        while True:
            request = steps.send(total)
            total = request.then(request.parts[0])
    except StopIteration as done:
        return done.value


def _newton_point_of(cost: Cost) -> Callable[[Array, Array], Array]:
    if cost.wide and isinstance(cost, LinearCost):
        trace = 1e-9 * cost.hessian_diagonal(None)
        return lambda x, gradient: matrix_free.newton_point(cost, x, gradient, trace, accuracy=1e-3)
    curvature = Curvature(cost.hessian_bound()[0])

    def newton_point(x: Array, gradient: Array) -> Array:
        hessian = curvature.definite(cost.convex_hessian(x)[0], cost.nonsmooth)
        return cost.nonsmooth.newton_point(hessian[None], gradient, x)

    return newton_point


def _newton(cost: Cost, x: Array, most_steps: int) -> tuple[Array, bool]:
    if not most_steps:
        return x, False
    newton_point, last_size = _newton_point_of(cost), np.inf
    for _ in range(most_steps):
        gradient = cost.gradient(x)
        step = newton_point(x, gradient) - x
        size = float(np.linalg.norm(step))
        if not np.isfinite(size):
            break
        if last_size <= size <= 1e-8 * np.linalg.norm(x) + 1e-15:  # only rounding is left
            return x, True
        value = cost.value(x)
        gain = np.vdot(gradient, step) + cost.nonsmooth.value(x + step) - cost.nonsmooth.value(x)
        for _ in range(100):
            if cost.value(x + step) <= value + 1e-13 * abs(value) + gain / 4:
                break
            step, gain = step / 2, gain / 2
        x, last_size = x + step, size
    return x, False
