"""The stopping rule of the neighbour methods: the fleet decides, from sums alone, whether it has the pooled fit.

The model is the mean of the nodes' estimates. A small step between rounds proves nothing about it,
and on an ill-conditioned problem neither does a small gradient. So the fleet measures the distance
itself: the pooled gradient and Hessian at the model give the Newton step to the optimum.
"""

import math
from typing import NamedTuple

import numpy as np

from edgeopt.core.algorithm import Check
from edgeopt.core.arrays import Array, length, pack_upper, unpack_upper
from edgeopt.core.named_sums import decide, total_of
from edgeopt.core.nodes import Nodes
from edgeopt.core.requests import Steps, Sum
from edgeopt.core.status import Status

CHECK_EVERY = 10
LONGEST_GAP = 200
BLOW_UP = 1e12
NEWTON_STEPS = 40
# While no row's score moves further than this, the Hessian changes by about a tenth at most.
TRUSTED_REACH = 0.1
UNKNOWN = -1.0


class _StartingCosts(NamedTuple):
    at_zero: float
    at_start: float


class _MeanPart(NamedTuple):
    cost: float
    x: Array


class Mean(NamedTuple):
    model: Array
    blown_up: bool = False


class _SurveyPart(NamedTuple):
    objective: float
    gradient: Array
    variance: Array  # of the nodes' estimates


class _Survey(NamedTuple):
    objective: float = 0.0
    gradient_norm: float = 0.0
    disagreement: float = 0.0
    estimate: float = 0.0
    promising: bool = False


class _Derivatives(NamedTuple):
    gradient: Array
    hessian: Array  # its upper triangle


class _NewtonStep(NamedTuple):
    step: Array
    error: float = UNKNOWN
    trusted: bool = False


def next_check(k: int) -> int:
    """Checks thin out as a run goes on, so they cost little and overshoot by a twentieth at most."""
    return k + min(LONGEST_GAP, CHECK_EVERY * max(1, k // (20 * CHECK_EVERY)))


def start_stopping_rule(nodes: Nodes, kind: type["StoppingRule"]) -> Steps["StoppingRule"]:
    costs = (
        nodes.cost.value(x).sum() / nodes.fleet_size for x in (nodes.cost.origin(), nodes.first_estimates())
    )
    total = yield from total_of(_StartingCosts(*costs), for_stopping=True)
    return kind(nodes, total.at_zero, total.at_start)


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
        self._ones = np.ones(nodes.cost.count)  # a product beats numpy's own sum

    def check(self, x: Array, k: int) -> Steps[Check]:
        plan = self.nodes.plan
        model, blown_up = yield from self.mean(x)
        if blown_up:
            return Check(k, model, status=Status.DIVERGED)
        check, promising = yield from self.survey(x, model, k)
        if not promising and k < plan.rounds:
            return check
        error, optimum = yield from self._error(model)
        check = check._replace(error=error)
        near = error is not None and error + check.disagreement <= plan.tolerance
        if near and self.nonsmooth:  # a mean of estimates has no exact zeros
            model = np.where(self.nonsmooth.at_kink(optimum), optimum, model)
            check = check._replace(model=model, error=self._relative(model - optimum, optimum))
        return check._replace(status=plan.status_after(k, near))

    def mean(self, x: Array) -> Steps[Mean]:
        """Sum the mean of the nodes' estimates, and tell whether the run has diverged."""

        def finish(total: _MeanPart) -> Mean:
            cost, model = total.cost / self.nodes.fleet_size, total.x / self.nodes.fleet_size
            sane = (
                np.abs(model).max() < 1e250 and abs(cost) < 1e250 and cost <= BLOW_UP * self.first_objective
            )
            return Mean(model, not sane)

        part = _MeanPart(self._cost_if_large(x), self._ones.dot(x))
        return decide(part, finish, Mean(part.x), for_stopping=True)

    def _cost_if_large(self, x: Array) -> float:
        """The cost grows no faster than its bound allows, so a modest x needs no pass over the rows."""
        nodes = self.nodes
        rise = self._most_curvature * np.vdot(x, x)
        modest = nodes.cost.loss.bounded and rise < 1e-3 * BLOW_UP * self.first_objective
        return 0.0 if modest else nodes.cost.value(x).sum()

    def survey(self, x: Array, model: Array, k: int) -> Steps[tuple[Check, bool]]:
        """Take the cheap measurements, which say whether a Hessian is worth sending."""

        def finish(total: _SurveyPart) -> _Survey:
            size = self.nodes.fleet_size
            objective, gradient, variance = (
                total.objective / size,
                total.gradient / size,
                total.variance / size,
            )
            disagreement = self._relative(np.sqrt(variance), model)
            least_error = self._relative(self.nodes.curvature.shortest_step(gradient), model)
            if self.nonsmooth:  # the gradient need not vanish, but what a proximal step leaves of it must
                least_error, gradient = 0.0, model - self.nonsmooth.prox(model - gradient, 1.0)
            tolerance = self.nodes.plan.tolerance
            promising = tolerance > 0 and least_error + disagreement <= tolerance
            return _Survey(objective, length(gradient), disagreement, least_error + disagreement, promising)

        offsets = x - model
        offsets *= offsets
        (value,), (gradient,) = self.pool.value_and_gradient(model[None])
        part = _SurveyPart(len(x) * value, len(x) * gradient, self._ones.dot(offsets))
        seen = yield from decide(part, finish, _Survey(), for_stopping=True)
        return Check(
            k, model, seen.objective, seen.gradient_norm, seen.disagreement, seen.estimate
        ), seen.promising

    def _error(self, model: Array) -> Steps[tuple[float | None, Array]]:
        """Follow Newton steps from the model until one is short enough to trust. Near the optimum, one is."""
        self.pool.verify_near(model)
        point = model
        for _ in range(NEWTON_STEPS if self.nodes.cost.loss.smooth else 0):
            step, error, trusted = yield from self._newton_step(model, point)
            if error == UNKNOWN:
                break
            if trusted:
                return float(error), self.nodes.project(point - step)
            point = yield from self._line_search(point, step)
        return None, model

    def _newton_step(self, model: Array, point: Array) -> Steps[_NewtonStep]:
        nodes, at = self.nodes, point[None]

        def finish(total: _Derivatives) -> _NewtonStep:
            gradient, hessian = (
                total.gradient / nodes.fleet_size,
                unpack_upper(total.hessian / nodes.fleet_size),
            )
            step = nodes.curvature.newton_step(hessian, gradient)
            curved = np.isfinite(step).all()
            if not curved:  # as far out on a robust loss. A trace of the bound still shows a way down.
                hessian = hessian + 1e-4 * nodes.curvature.bound
                step = nodes.curvature.newton_step(hessian, gradient)
            if self.nonsmooth:
                hessian = nodes.curvature.definite(hessian, self.nonsmooth)
                step = point - self.nonsmooth.newton_point(hessian[None], gradient[None], point[None])[0]
            if not np.isfinite(step).all() or self._hidden_descent(gradient):
                return _NewtonStep(np.zeros_like(point))
            error = self._relative(model - point + step, point - step)
            return _NewtonStep(step, error, bool(curved) and self._trusted(step, point, error))

        count = nodes.cost.count
        part = _Derivatives(count * self.pool.gradient(at)[0], count * pack_upper(self.pool.hessian(at)[0]))
        return decide(part, finish, _NewtonStep(point), for_stopping=True)

    def _line_search(self, point: Array, step: Array) -> Steps[Array]:
        lengths = 0.25 ** np.arange(-5, 12)
        points = self.nodes.project(point - lengths[:, None] * step)
        values = self.nodes.cost.count * np.column_stack([self.pool.value(at[None]) for at in points])
        # Where only rounding tells the lengths apart, the full step wins.
        favour = 1e-13 * (lengths == 1)
        values = np.where(np.isfinite(values), values, 1e300)
        return (
            yield Sum(
                values, lambda total: points[np.argmin(total - favour * np.abs(total))], for_stopping=True
            )
        )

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
            return ratio(length(offset[features:]), size)
        of_weights = ratio(length(offset[:features]), length(x[:features]))
        return max(of_weights, ratio(length(offset), length(x))) if features < len(x) else of_weights


def ratio(part: float, whole: float) -> float:
    """A part far larger than its whole says no more than that, and the wire carries no infinity."""
    return part / (max(whole, part * 1e-16) or math.nan) if part else 0.0
