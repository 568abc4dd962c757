"""Newton's method with a line search, at one sum a step.

Each sum carries the derivatives at the end of the last step, and the objective's change at a few lengths of that
step. If the step was good, as most are, the root answers with the next. If not, it answers with a better length.
"""

from collections.abc import Callable
from copy import copy
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from edgeopt.core.arrays import EPSILON, Array, length, pack_upper, unpack_upper
from edgeopt.core.named_sums import decide
from edgeopt.core.newton.curvature import WEAK, Curvature
from edgeopt.core.newton.distance import Distance
from edgeopt.core.newton.iteration import NewtonIteration
from edgeopt.core.objective.cost import Cost
from edgeopt.core.objective.scaling import Scaling
from edgeopt.core.requests import Steps

NOTHING: Array = np.zeros(0)
LENGTHS = np.array([1, 2, 1 / 2, 1 / 8, 1 / 64])  # of the step that is tried
ARMIJO = 0.1  # a step must gain this share of what the best of those lengths gains
MAX_TRIALS = 12
MAX_WHITENINGS = 5
MAX_IDLE_STEPS = 5  # in a row
# Far from its targets a robust loss has no curvature. Its secant's gives iteratively reweighted least squares,
# which always descends, so the first steps take that, and the later ones an ever smaller share of it.
MIN_SECANT_SHARE = 1e-6


class Outcome(IntEnum):
    GO_ON = 0
    WHITEN = 1  # sum the bound again, in the basis given
    REJECTED = 2  # try another length of the last step
    CONVERGED = 3
    NO_CURVATURE = 4  # the objective has no minimum, or none that doubles can find
    ROUNDING = 5  # no step gains any more


class Matrix(IntEnum):
    """What the next sum carries beside the gradient."""

    BOUND = 0
    HESSIAN = 1
    NONE = 2  # the last Hessian still holds


class Derivatives(NamedTuple):
    objective: float
    gradient: Array
    changes: Array  # of the objective, at `LENGTHS` of the last step
    matrix: Array  # its upper triangle


class Step(NamedTuple):
    """The root's answer to a sum."""

    step: Array  # to be subtracted
    outcome: int = Outcome.GO_ON
    objective: float = np.nan
    gradient_norm: float = np.nan
    error: float = np.nan  # the distance to the optimum, if the step is a measure of it
    estimate: float = np.nan  # the step's relative length
    length: float = 1.0  # of the step, to try next
    searches: bool = False  # the next sum carries `changes`
    matrix: int = Matrix.BOUND
    secant_share: float = 0.0
    basis: Array = NOTHING  # to sum matrices in from now on, by rows


# Called with each point and the step from it, in the units of the scaling. Returns whether to end there.
Report = Callable[[int, Array, Step], Steps[bool]]


def for_steps(most: int) -> Report:
    """Go on until the iteration has an outcome, or has taken so many steps."""

    def report(k: int, point: Array, step: Step) -> Steps[bool]:
        yield from ()
        return step.outcome != Outcome.GO_ON or k >= most

    return report


class DampedNewton(NewtonIteration[Step]):
    def __init__(
        self, cost: Cost, scaling: Scaling, fleet_size: int, tolerance: float, report: Report
    ) -> None:
        super().__init__(cost, scaling, fleet_size)
        self._tolerance, self._report = tolerance, report
        self._basis: Array | None = None
        # The part of the intercept that has been subtracted from the targets, so that it costs no digits.
        self._offset = np.zeros(cost.width)
        # Only the root has these:
        self._whitenings = 0
        self._all_found = True  # the directions taken for flat are so
        self._hessian = NOTHING  # whitened
        self._hessian_at: Array | None = None  # None while the bound stands in for it
        self._trials = self._idle_steps = 0
        self._last_estimate = self._least_estimate = np.inf

    def minimise(self, start: Array) -> Steps[tuple[Array, Step]]:
        point, step = yield from self.run(self._recentred(self.nonsmooth.project(start)))
        return self._model(point, step), step

    def newton_step(self, point: Array) -> Steps[Step]:
        step = Step(np.zeros_like(point), Outcome.WHITEN)
        while step.outcome == Outcome.WHITEN:
            step = yield from self.sum_derivatives(point, step, NOTHING)
        return step

    def line_search(self, point: Array, step: Step) -> Steps[tuple[Array, Step]]:
        while True:
            move = -step.length * step.step
            changes = self._changes(point, move) if step.searches else NOTHING
            before = copy(self.cost), self._offset
            trial = self._recentred(self.nonsmooth.project(point + move))
            answer = yield from self.sum_derivatives(trial, step, changes)
            if answer.outcome != Outcome.REJECTED:
                return trial, answer
            self.cost, self._offset = before
            if not answer.length:
                return point, step._replace(outcome=Outcome.ROUNDING)
            step = step._replace(length=answer.length)

    def ends(self, k: int, point: Array, step: Step) -> Steps[bool]:
        return self._report(k, self._model(point, step), step)

    def _model(self, point: Array, step: Step) -> Array:
        """A converged model takes its last step too, which costs nothing and brings any exact zeros."""
        last = self.nonsmooth.project(point - step.step) if step.outcome == Outcome.CONVERGED else point
        return last + self._offset

    def _recentred(self, point: Array) -> Array:
        if not self.cost.loss.of_residuals or len(point) == self.cost.weight_count:
            return point
        offset = np.append(self._offset[:-1], self._offset[-1] + point[-1])
        point, self._offset = point - (offset - self._offset), offset
        self.cost.target_offset = offset[-1]
        return point

    def _changes(self, point: Array, move: Array) -> Array:
        moves = LENGTHS[:, None] * move
        of_l1 = self.nonsmooth.change(point, moves)
        changes = self.cost.changes(point, move, LENGTHS) + of_l1
        return np.where(np.isfinite(changes), changes, 1e300)

    def sum_derivatives(self, point: Array, asked: Step, changes: Array) -> Steps[Step]:
        cost, size = self.cost, self.block_size / self.fleet_size
        if asked.matrix != Matrix.BOUND:
            cost.verify_near(point)
        (objective,), (gradient,) = cost.value_and_gradient(point[None])
        matrix = NOTHING
        if asked.matrix == Matrix.BOUND:
            matrix = pack_upper(cost.bound_in(self._basis))
        elif asked.matrix == Matrix.HESSIAN:
            matrix = pack_upper(cost.hessian_in(self._basis, point, asked.secant_share))
        part = Derivatives(size * objective, size * gradient, size * changes, size * matrix)
        answer = yield from decide(part, lambda total: self._answer(point, asked, total), Step(point))
        if answer.basis.size:
            self._basis = answer.basis.reshape(len(point), -1)
        return answer._replace(basis=NOTHING)

    def _answer(self, point: Array, asked: Step, total: Derivatives) -> Step:
        if total.changes.size and (better := self._better_length(asked, total)) is not None:
            return asked._replace(outcome=Outcome.REJECTED, length=better)
        basis = NOTHING
        if asked.matrix == Matrix.BOUND:
            done, basis = self._whiten(unpack_upper(total.matrix))
            if not done:
                return asked._replace(basis=basis)
        elif asked.matrix == Matrix.HESSIAN:
            self._hessian, self._hessian_at = self._whitened(unpack_upper(total.matrix)), point + self._offset
        self.cost.effort.flops += (4 * (asked.matrix != Matrix.NONE) + 1) * len(point) ** 3
        return self.next_step(point, asked, total)._replace(basis=basis)

    def _better_length(self, asked: Step, total: Derivatives) -> float | None:
        """Return None if the length that was tried is good, and 0 if none is."""
        lengths = asked.length * LENGTHS
        # Beyond the full step lie other signs and the outside of a constraint.
        changes = np.where((lengths > 1) & bool(self.nonsmooth), np.inf, total.changes)
        # The slack keeps rounding from deciding. A robust loss has none: an outlier would set its size.
        slack = 0.0 if self.cost.loss.robust else 1e-14 * abs(asked.objective)
        tried, best = changes[0], changes.min()
        if tried <= ARMIJO * min(best, 0) + slack and np.isfinite(total.gradient).all():
            self._trials = 0
            return None
        self._trials += 1
        if self._trials > MAX_TRIALS:
            return 0.0
        return float(lengths[changes.argmin()] if best < min(tried, 0) else lengths.min() / 8)

    def _whiten(self, bound: Array) -> tuple[bool, Array]:
        """Return whether the curvature is known well enough, and any new basis for the nodes."""
        if self._whitenings:
            self.curvature, self._all_found = self.curvature.refined(
                bound, self.scaling.rounding(self.cost.width)
            )
        else:
            self.curvature = Curvature(bound, cutoff=WEAK)
            self._all_found = not self.curvature.directions.flat.size
        self._whitenings += 1
        whitening, flat = self.curvature.directions
        self._hessian, self._hessian_at = np.eye(whitening.shape[1]), None
        if not self._all_found and self._whitenings < MAX_WHITENINGS:
            return False, np.hstack([whitening, flat])
        return True, whitening if self._whitenings > 1 and not self.cost.loss.quadratic else NOTHING

    def _whitened(self, hessian: Array) -> Array:
        whitening = self.curvature.directions.whitening
        return hessian if self._basis is not None and whitening.size else whitening.T @ hessian @ whitening

    def next_step(self, point: Array, asked: Step, total: Derivatives) -> Step:
        loss, x = self.cost.loss, point + self._offset
        self._measure_at(total.objective)
        step, curved = self.solve(point, total.gradient, self._hessian)
        remainder = (
            point - self.nonsmooth.prox(point - total.gradient, 1.0) if self.nonsmooth else total.gradient
        )
        answer = Step(step, objective=total.objective, gradient_norm=length(remainder))
        if not np.isfinite(step).all():
            return answer._replace(step=np.zeros_like(point), outcome=Outcome.NO_CURVATURE)
        estimate, short = self.distance.relative(step, x - step), self.is_short(step)
        exact = loss.quadratic or (self._hessian_at is not None and asked.secant_share <= MIN_SECANT_SHARE)
        error = estimate + self.rounding_error(x - step) if exact and curved and short else np.nan
        if not self._all_found or (self.curvature.directions.flat.size and self.cost.ridge.any()):
            error = np.nan  # the optimum may lie along a direction that rounding hides
        if error <= self._tolerance and self.confirms(step, x, min(self._last_estimate, self._tolerance)):
            outcome = Outcome.CONVERGED
        else:
            outcome = self.progress(estimate, exact and short, curved)
        self._last_estimate = estimate
        moved = x - step - (x if self._hessian_at is None else self._hessian_at)
        holds = exact and not loss.curvature_jumps and self.is_short(moved)
        return answer._replace(
            outcome=outcome,
            error=error,
            estimate=estimate,
            length=self._first_length(asked, total, short),
            searches=loss.curvature_jumps or not short,
            matrix=Matrix.NONE if holds and curved else Matrix.HESSIAN,
            secant_share=self._secant_share(asked, estimate),
        )

    def relative_length(self, step: Array, point: Array, objective: float) -> float:
        self._measure_at(objective)
        return self.distance.relative(step, point + self._offset - step)

    def _measure_at(self, objective: float) -> None:
        scale = self.cost.loss.gradient_scale(objective, self.scaling.mean_target)
        self.distance = Distance(
            np.sqrt(self.curvature.diagonal), self.cost.weight_count, scale, EPSILON / 100
        )

    def progress(self, estimate: float, near: bool, curved: bool) -> Outcome:
        """Near the optimum each step is far shorter than the last, until rounding decides its length."""
        idle = not curved or (near and not estimate < self._least_estimate / 2)
        self._idle_steps = self._idle_steps + 1 if idle else 0
        self._least_estimate = min(self._least_estimate, estimate) if near else np.inf
        if self._idle_steps <= MAX_IDLE_STEPS:
            return Outcome.GO_ON
        return Outcome.ROUNDING if curved else Outcome.NO_CURVATURE

    def _first_length(self, asked: Step, total: Derivatives, short: bool) -> float:
        return 1.0

    def _secant_share(self, asked: Step, estimate: float) -> float:
        if not self.cost.loss.robust:
            return 0.0
        if asked.matrix == Matrix.BOUND:
            return 1.0
        if asked.length < 1:
            return min(10 * asked.secant_share, 1.0)
        return max(asked.secant_share / 10 * (estimate > self._tolerance), MIN_SECANT_SHARE)
