"""How the fleet decides, from sums alone, whether it has the pooled fit.

The model is the mean of the nodes' estimates. A small step between rounds proves nothing about it,
and on an ill-conditioned problem neither does a small gradient. So the fleet measures the distance
itself: the pooled gradient and Hessian at the model give the Newton step to the optimum.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edgeopt.core.arrays import Array, length, pack_upper, unpack_upper
from edgeopt.core.nodes import Nodes
from edgeopt.core.requests import Steps, Sum
from edgeopt.core.status import Status
from edgeopt.core.stopping.duality_gap import SLACK, duality_gap

CHECK_EVERY = 10
LONGEST_GAP = 200
BLOW_UP = 1e12
NEWTON_STEPS = 40
# While no row's score moves further than this, the Hessian changes by about a tenth at most.
TRUSTED_REACH = 0.1
UNKNOWN = -1.0


class Check(NamedTuple):
    """The fleet after some rounds. `disagreement` and `error` are relative to the weights' length."""

    round: int
    model: Array
    objective: float = np.nan
    gradient_norm: float = np.nan
    disagreement: float = np.nan
    estimate: float = np.nan  # of error + disagreement, from the gradient alone: cheap, and on the low side
    error: float | None = None  # the distance to the pooled fit, where it was measured
    status: Status | None = None  # set when the run ends here


def next_check(k: int, long_rounds: bool) -> int:
    """Checks thin out as a run goes on, so they cost little and overshoot by a twentieth at most."""
    if long_rounds:
        return k + 1
    return k + min(LONGEST_GAP, CHECK_EVERY * max(1, k // (20 * CHECK_EVERY)))


def start_stopping_rule(nodes: Nodes, kind: type["StoppingRule"]) -> Steps["StoppingRule"]:
    costs = np.column_stack(
        [nodes.cost.value(nodes.cost.origin()), nodes.cost.value(nodes.first_estimates())]
    )
    return kind(nodes, *(yield _sum(costs / nodes.fleet_size, lambda total: total)))


class StoppingRule:
    def __init__(self, nodes: Nodes, cost_at_zero: float, cost_at_start: float) -> None:
        self.nodes = nodes
        self._most_curvature = nodes.fleet_size * float(nodes.curvature.diagonal.sum())  # of any f_i
        self.pool = nodes.cost.pooled()
        self.nonsmooth = nodes.cost.nonsmooth
        self.first_objective = max(abs(cost_at_zero), abs(cost_at_start)) or 1.0
        # The size of a target, and so of the rounding in a gradient.
        self.target_scale = math.sqrt(2 * abs(cost_at_zero))
        self.reach = np.sqrt(nodes.curvature.diagonal)  # how far each entry of x moves the scores
        self._evenly = np.full(nodes.cost.count, 1 / nodes.cost.count)  # a product beats numpy's own mean
        self.floor = 0.0  # the best lower bound so far on the hinge's objective

    def check(self, x: Array, k: int, smoothing: float | None) -> Steps[Check]:
        plan = self.nodes.plan
        model, blown_up = yield from self._mean(x)
        if blown_up:
            return Check(k, model, status=Status.DIVERGED)
        if smoothing and self.nonsmooth:  # a mean of estimates has no exact zeros
            model = self.nonsmooth.snapped(model, 10 * plan.tolerance * float(np.abs(model).max()))
        check, promising = yield from self._survey(x, model, k)
        if smoothing:
            gap = yield from duality_gap(self.nodes, x, model, smoothing, for_stopping=True)
            self.floor = max(self.floor, gap.floor)
            excess = _ratio(max(gap.objective - self.floor, 0), gap.objective)
            check = check._replace(error=excess, estimate=excess)
            near = max(excess, check.disagreement) <= SLACK * plan.tolerance
        elif promising or k == plan.rounds:
            error, optimum = yield from self._error(model)
            check = check._replace(error=error)
            near = error is not None and error + check.disagreement <= plan.tolerance
            if near and self.nonsmooth:
                model = np.where(self.nonsmooth.at_kink(optimum), optimum, model)
                check = check._replace(model=model, error=self._relative(model - optimum, optimum))
        else:
            return check
        if plan.tolerance and near:
            return check._replace(status=Status.CONVERGED)
        if k == plan.rounds:
            return check._replace(status=Status.ROUND_LIMIT if plan.tolerance else Status.COMPLETED)
        return check

    def _mean(self, x: Array) -> Steps[tuple[Array, bool]]:
        def finish(total: Array) -> Array:
            mean = total / self.nodes.fleet_size
            sane = np.abs(mean).max() < 1e250 and mean[0] <= BLOW_UP * self.first_objective
            return np.concatenate([mean[1:], [not sane]])

        answer = yield _sum(self._of_block(self._cost_if_large(x), self._evenly.dot(x)), finish)
        return answer[:-1], bool(answer[-1])

    def _cost_if_large(self, x: Array) -> Array:
        """The cost grows no faster than its bound allows, so a modest x needs no pass over the rows."""
        nodes = self.nodes
        rise = self._most_curvature * np.vdot(x, x)
        modest = nodes.cost.loss.bounded and rise < 1e-3 * BLOW_UP * self.first_objective
        return np.zeros(1) if modest else nodes.cost.value(x).mean(keepdims=True)

    def _survey(self, x: Array, model: Array, k: int) -> Steps[tuple[Check, bool]]:
        """Take the cheap measurements, which say whether a Hessian is worth sending."""

        def finish(total: Array) -> Array:
            mean = total / self.nodes.fleet_size
            gradient, variance = mean[1 : 1 + len(model)], mean[1 + len(model) :]
            disagreement = self._relative(np.sqrt(variance), model)
            least_error = self._relative(self.nodes.curvature.shortest_step(gradient), model)
            if self.nonsmooth:  # the gradient need not vanish, but what a proximal step leaves of it must
                least_error, gradient = 0.0, model - self.nonsmooth.prox(model - gradient, 1.0)
            tolerance = self.nodes.plan.tolerance
            promising = tolerance > 0 and least_error + disagreement <= tolerance
            return np.array([mean[0], length(gradient), disagreement, least_error + disagreement, promising])

        offsets = x - model
        offsets *= offsets
        variance = self._evenly.dot(offsets)
        parts = self._of_block(*self.pool.value_and_gradient(model[None]), variance)
        *figures, promising = (yield _sum(parts, finish)).tolist()
        return Check(k, model, *figures), bool(promising)

    def _error(self, model: Array) -> Steps[tuple[float | None, Array]]:
        """Follow Newton steps from the model until one is short enough to trust. Near the optimum, one is."""
        self.pool.verify_near(model)
        point = model
        for _ in range(NEWTON_STEPS if self.nodes.cost.loss.smooth else 0):
            answer = yield self._newton_step(model, point)
            step, error, trusted = answer[:-2], float(answer[-2]), bool(answer[-1])
            if error == UNKNOWN:
                break
            if trusted:
                return error, self.nodes.project(point - step)
            point = yield from self._line_search(point, step)
        return None, model

    def _newton_step(self, model: Array, point: Array) -> Sum:
        nodes, at = self.nodes, point[None]

        def finish(total: Array) -> Array:
            gradient, triangle = np.split(total / nodes.fleet_size, [len(point)])
            hessian = unpack_upper(triangle)
            step = nodes.curvature.newton_step(hessian, gradient)
            curved = np.isfinite(step).all()
            if not curved:  # as far out on a robust loss. A trace of the bound still shows a way down.
                hessian = hessian + 1e-4 * nodes.curvature.bound
                step = nodes.curvature.newton_step(hessian, gradient)
            if self.nonsmooth:
                hessian = nodes.curvature.definite(hessian, self.nonsmooth)
                step = point - self.nonsmooth.newton_point(hessian[None], gradient[None], point[None])[0]
            if not np.isfinite(step).all() or self._hidden_descent(gradient):
                return np.append(np.zeros_like(point), [UNKNOWN, False])
            error = self._relative(model - point + step, point - step)
            return np.append(step, [error, curved and self._trusted(step, point, error)])

        return _sum(self._of_block(self.pool.gradient(at), pack_upper(self.pool.hessian(at))), finish)

    def _of_block(self, *means: Array) -> Array:
        """From means over the block's nodes to its part of a sum."""
        return self.nodes.cost.count * np.concatenate(means, axis=None)[None]

    def _line_search(self, point: Array, step: Array) -> Steps[Array]:
        lengths = 0.25 ** np.arange(-5, 12)
        points = self.nodes.project(point - lengths[:, None] * step)
        values = self._of_block(*(self.pool.value(at[None]) for at in points))
        # Where only rounding tells the lengths apart, the full step wins.
        favour = 1e-13 * (lengths == 1)
        values = np.where(np.isfinite(values), values, 1e300)
        return (yield _sum(values, lambda total: points[np.argmin(total - favour * np.abs(total))]))

    def _trusted(self, step: Array, point: Array, error: float) -> bool:
        loss = self.nodes.cost.loss
        # The shortest step can take a row over a jump, so it takes a second one to confirm it.
        # Unless it is lost in the rounding of the scores, as beside a large intercept.
        unconfirmed = loss.curvature_jumps and self._relative(step, point) > max(1e-3 * error, 1e-12)
        if unconfirmed and length(self.reach * step) > 1e-15 * length(self.reach * point):
            return False
        all_rows = self.nodes.scaling.row_count * step @ self.nodes.curvature.bound @ step
        return (
            loss.quadratic
            or not loss.bounded
            or bool(all_rows / loss.curvature_bound <= (TRUSTED_REACH * loss.delta) ** 2)
        )

    def _hidden_descent(self, gradient: Array) -> bool:
        """Whether the optimum may lie along a direction that rounding makes look flat."""
        slope = self.nodes.curvature.flat_gradient(gradient)
        if slope is None:
            return False
        return (
            self.nodes.plan.problem.l2 > 0
            or bool(self.nonsmooth.constraint)
            or slope > 1e-12 * self.target_scale
        )

    def _relative(self, offset: Array, x: Array) -> float:
        """Judge the weights apart from the intercept, whose size would hide their error."""
        features = self.nodes.cost.weight_count
        # Weights that move the scores by no more than rounding does are zero, and have no relative error.
        least = 1e-14 * self.target_scale
        if (
            length((self.reach * x)[:features]) <= least
            and length((self.reach * (abs(x) + abs(offset)))[:features]) <= least
        ):
            size = max(length(x), 1e-6 * self.target_scale)  # the intercept may be zero too
            return _ratio(length(offset[features:]), size)
        of_weights = _ratio(length(offset[:features]), length(x[:features]))
        return max(of_weights, _ratio(length(offset), length(x))) if features < len(x) else of_weights


def _sum(parts: Array, then: Callable[[Array], Array]) -> Sum:
    return Sum(parts, then, for_stopping=True)


def _ratio(part: float, whole: float) -> float:
    """A part far larger than its whole says no more than that, and the wire carries no infinity."""
    return part / (max(whole, part * 1e-16) or math.nan) if part else 0.0
