"""The pooled fit that a study measures errors from. Only the workstation has all rows, so no node uses this."""

from dataclasses import dataclass, replace

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.curvature import Curvature
from edgeopt.core.losses import Logistic, Loss
from edgeopt.core.objective import Objective, Problem, Shard
from edgeopt.core.scaling import Scaling, agree_on_scaling
from edgeopt.errors import InputError
from edgeopt.job.prepare import Fleet

NEWTON_STEPS = 300


class SoftHinge(Loss):
    """The hinge with its kink rounded off over a width of `delta`."""

    def value(self, t: Array, y: Array) -> Array:
        return self.delta * Logistic().value((t - y) / self.delta, y)

    def slope(self, t: Array, y: Array) -> Array:
        return Logistic().slope((t - y) / self.delta, y)

    def curvature(self, t: Array, y: Array) -> Array:
        return Logistic().curvature((t - y) / self.delta, y) / self.delta


@dataclass(frozen=True)
class Pooled:
    problem: Problem
    scaling: Scaling
    shard: Shard  # all rows, in the solver's units
    x: Array

    def objective(self, points: Array) -> Array:
        """Return F at each row of `points`."""
        weights, intercepts = np.hsplit(points, [self.shard.rows.shape[1]])
        scores = weights @ self.shard.rows.T + intercepts.sum(axis=1, keepdims=True)
        losses = self.problem.loss.value(scores, self.shard.targets)
        return losses.mean(axis=1) + self.problem.l2 / 2 * (weights**2).sum(axis=1)


def pooled_fit(fleet: Fleet, known_x: Array | None = None) -> Pooled:
    problem, (scaling, shard) = fleet.plan.problem, _scaled_rows(fleet)
    if known_x is not None:
        return Pooled(problem, scaling, shard, known_x)
    x = np.zeros(shard.rows.shape[1] + problem.intercept)
    for loss in [problem.loss] if problem.loss.smooth else map(SoftHinge, 0.1 ** np.arange(8)):
        with np.errstate(all="ignore"):
            x = _newton(replace(problem, loss=loss), shard, x)
    return Pooled(problem, scaling, shard, x)


def _scaled_rows(fleet: Fleet) -> tuple[Scaling, Shard]:
    whole = Shard(
        np.vstack([s.rows for s in fleet.shards]), np.concatenate([s.targets for s in fleet.shards])
    )
    steps, total = agree_on_scaling(fleet.plan.problem, [whole]), None
    try:
        while True:
            request = steps.send(total)
            total = request.then(request.parts[0])
    except StopIteration as done:
        return done.value, done.value.apply(whole)


def _newton(problem: Problem, shard: Shard, x: Array) -> Array:
    cost = Objective(problem, [shard], 1 / len(shard.targets))
    curvature, last_size = Curvature(cost.hessian_bound()[0]), np.inf
    if problem.constraint:
        x = problem.constraint.project(x, cost.features)
    for _ in range(NEWTON_STEPS):
        hessian, gradient = curvature.definite(cost.hessian(x[None])[0]), cost.gradient(x[None])[0]
        step = np.linalg.solve(hessian, gradient)
        if problem.constraint:
            step = x - problem.constraint.minimise(hessian, hessian @ x - gradient, cost.features)
        size = float(np.linalg.norm(step))
        if last_size <= size <= 1e-8 * np.linalg.norm(x) + 1e-15:  # only rounding is left
            return x
        ceiling = cost.value(x[None])[0] * (1 + 1e-13)
        for _ in range(100):
            if cost.value((x - step)[None])[0] <= ceiling - gradient @ step / 4:
                break
            step = step / 2
        x, last_size = x - step, size
    raise InputError("model.l2: these rows settle no one pooled fit to measure errors from. Raise it.")
