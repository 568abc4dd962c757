"""Loss functions of a score t = wᵀa + b against a target y, with their first two derivatives in t."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from edgeopt.core.arrays import EPSILON, Array, Index


@dataclass(frozen=True)
class Loss:
    classifies: ClassVar[bool] = False
    quadratic: ClassVar[bool] = False
    smooth: ClassVar[bool] = True
    convex: ClassVar[bool] = True  # known to be, as every loss of a linear score here is
    of_residuals: ClassVar[bool] = False  # it depends on t − y alone
    robust: ClassVar[bool] = False  # nearly linear in residuals beyond `delta`, and quadratic near 0
    bounded: ClassVar[bool] = True  # its curvature never exceeds `curvature_bound`
    curvature_jumps: ClassVar[bool] = False
    curvature_bound: ClassVar[float] = 1.0

    delta: float = 1.0  # how far a score must move for the curvature to change much
    outputs: int = 1  # scores for each row

    def weight_count(self, features: int) -> int:
        return self.outputs * features

    def gradient_scale(self, excess: float) -> float:
        """Bound the rows' root-mean-square gradient by ℓ′² ≤ 2 ℓ″ ℓ, from the objective's excess over a perfect fit."""
        size = math.sqrt(2 * abs(excess))
        return min(size, self.delta) if self.robust or self.classifies else size

    def best_constant(self, mean_target: float) -> float:
        """The intercept to start from."""
        return 0.0

    def class_of(self, y: Array) -> Index:
        """Of two classes, y is −1 or +1."""
        return (y > 0).astype(np.intp)

    def target_of(self, classes: Array) -> Array:
        return 2 * classes - 1


class ScoreLoss(Loss, ABC):
    """Every method takes the rows' scores and targets, and works row by row."""

    @abstractmethod
    def value(self, t: Array, y: Array) -> Array: ...

    @abstractmethod
    def gradient(self, t: Array, y: Array) -> Array: ...

    @abstractmethod
    def hessian(self, t: Array, y: Array) -> Array: ...

    def value_and_gradient(self, t: Array, y: Array) -> tuple[Array, Array]:
        return self.value(t, y), self.gradient(t, y)

    def change(self, t: Array, moves: Array, y: Array) -> Array:
        """Return value(t + move) − value(t). `moves` may have a further first axis."""
        return self.value(t + moves, y) - self.value(t, y)

    def hessian_bound(self, y: Array) -> Array | float:
        return self.curvature_bound

    def secant_curvature(self, t: Array, y: Array) -> Array:
        """For a loss with straight flanks, the mean curvature between its minimum and t, which stays positive."""
        return self.hessian(t, y)

    def hessian_product(self, hessian: Array, moves: Array) -> Array:
        """How the gradient changes when t moves."""
        return hessian * moves


class Squared(ScoreLoss):
    quadratic = True
    of_residuals = True

    def best_constant(self, mean_target: float) -> float:
        return mean_target

    def value(self, t: Array, y: Array) -> Array:
        return (t - y) ** 2 / 2

    def gradient(self, t: Array, y: Array) -> Array:
        return t - y

    def hessian(self, t: Array, y: Array) -> Array:
        return np.ones_like(t)


class Huber(ScoreLoss):
    curvature_jumps = True
    of_residuals = True
    robust = True

    def change(self, t: Array, moves: Array, y: Array) -> Array:
        """The integral of the gradient, piece by piece: an outlier's two values would differ only by rounding."""
        residuals = t - y
        before, after = (np.clip(r, -self.delta, self.delta) for r in (residuals, residuals + moves))
        inside = np.where((before == residuals) & (np.abs(after) < self.delta), moves, after - before)
        return (
            after * (moves - inside) + inside * (before + after) / 2 + (after - before) * (residuals - before)
        )

    def value(self, t: Array, y: Array) -> Array:
        gradient = self.gradient(t, y)
        return gradient * (t - y - gradient / 2)

    def gradient(self, t: Array, y: Array) -> Array:
        return np.clip(t - y, -self.delta, self.delta)

    def hessian(self, t: Array, y: Array) -> Array:
        return (np.abs(t - y) <= self.delta).astype(float)

    def secant_curvature(self, t: Array, y: Array) -> Array:
        return self.delta / np.maximum(np.abs(t - y), self.delta)


class Fair(ScoreLoss):
    of_residuals = True
    robust = True

    def change(self, t: Array, moves: Array, y: Array) -> Array:
        """From the growth of |r|: an outlier's two values would differ only by rounding."""
        residuals = t - y
        signs, size = np.sign(residuals + moves), np.abs(residuals) / self.delta
        growth = (signs * moves + (signs - np.sign(residuals)) * residuals) / self.delta
        ratio = np.maximum(growth / (1 + size), EPSILON - 1)
        return self.delta**2 * (size * growth / (1 + size) + _above_log1p(ratio))

    def value(self, t: Array, y: Array) -> Array:
        size = np.abs(t - y) / self.delta
        return self.delta**2 * _above_log1p(size)

    def gradient(self, t: Array, y: Array) -> Array:
        return (t - y) / (1 + np.abs(t - y) / self.delta)

    def hessian(self, t: Array, y: Array) -> Array:
        return 1 / (1 + np.abs(t - y) / self.delta) ** 2

    def secant_curvature(self, t: Array, y: Array) -> Array:
        return 1 / (1 + np.abs(t - y) / self.delta)


def _above_log1p(u: Array) -> Array:
    """u − log(1 + u), by its series where the two would cancel."""
    return np.where(np.abs(u) < 1e-4, u * u * (1 / 2 - u * (1 / 3 - u / 4)), u - np.log1p(u))


class Poisson(ScoreLoss):
    """For counts: e^t is the expected count."""

    bounded = False

    def value(self, t: Array, y: Array) -> Array:
        return np.exp(t) - y * t

    def gradient(self, t: Array, y: Array) -> Array:
        return np.exp(t) - y

    def hessian(self, t: Array, y: Array) -> Array:
        return np.exp(t)

    def hessian_bound(self, y: Array) -> Array:
        """It has none. This holds between the start, where e^t is 1, and a close fit, where it is y."""
        return 1 + y

    def perfect_fit(self, y: Array) -> float:
        """The summed loss where e^t = y. That of the other losses is 0."""
        return float((y - y * np.log(np.maximum(y, 1e-300))).sum())

    def best_constant(self, mean_target: float) -> float:
        return math.log(mean_target)


class Logistic(ScoreLoss):
    classifies = True
    curvature_bound = 0.25

    def value(self, t: Array, y: Array) -> Array:
        return np.log1p(np.exp(-np.abs(t))) - np.minimum(y * t, 0)  # a third of the time of logaddexp

    def gradient(self, t: Array, y: Array) -> Array:
        return y / (-1.0 - np.exp(y * t))

    def value_and_gradient(self, t: Array, y: Array) -> tuple[Array, Array]:
        """One exponential serves both. Beyond the cap the loss is a straight line, to rounding."""
        shortfall = -y * t
        odds = np.exp(np.minimum(shortfall, 40.0))
        return np.maximum(np.log1p(odds), shortfall), y * odds / (-1.0 - odds)

    def hessian(self, t: Array, y: Array) -> Array:
        odds = np.exp(-np.abs(t))
        return odds / (1 + odds) ** 2


class Hinge(ScoreLoss):
    """Its gradient is a subgradient. It has no curvature bound; 1 only sets the scale of a step."""

    classifies = True
    smooth = False

    def value(self, t: Array, y: Array) -> Array:
        return np.maximum(1 - y * t, 0)

    def gradient(self, t: Array, y: Array) -> Array:
        return -y * (y * t < 1)

    def hessian(self, t: Array, y: Array) -> Array:
        return np.zeros_like(t)


class SoftHinge(ScoreLoss):
    """The hinge with its kink smoothed over a width of `delta`, as a log barrier would smooth it.

    Its curvature falls off slowly, so a row enters the Hessian before its margin reaches 1.
    """

    classifies = True
    robust = True

    def change(self, t: Array, moves: Array, y: Array) -> Array:
        before, rise = 1 - y * t, -y * moves
        widths = np.hypot(before, self.delta) + np.hypot(before + rise, self.delta)
        return rise * (1 + (2 * before + rise) / widths) / 2

    def value(self, t: Array, y: Array) -> Array:
        return (1 - y * t + np.hypot(1 - y * t, self.delta)) / 2

    def gradient(self, t: Array, y: Array) -> Array:
        return -y * (1 + (1 - y * t) / np.hypot(1 - y * t, self.delta)) / 2

    def hessian(self, t: Array, y: Array) -> Array:
        return self.delta**2 / np.hypot(1 - y * t, self.delta) ** 3 / 2

    def secant_curvature(self, t: Array, y: Array) -> Array:
        return 1 / np.hypot(1 - y * t, self.delta) / 2


class Softmax(ScoreLoss):
    """t has a last axis with a score for each class, and y is the number of the row's class."""

    classifies = True
    curvature_bound = 0.5

    def value(self, t: Array, y: Array) -> Array:
        return np.logaddexp.reduce(t - (t * self._is_class(y)).sum(axis=-1, keepdims=True), axis=-1)

    def gradient(self, t: Array, y: Array) -> Array:
        return self.probabilities(t, y) - self._is_class(y)

    def probabilities(self, t: Array, y: Array) -> Array:
        odds = np.exp(t - t.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)

    def hessian(self, t: Array, y: Array) -> Array:
        """The Hessian in t is diag(p) − ppᵀ. Return only p, from which `hessian_product` applies it."""
        return self.probabilities(t, y)

    def hessian_product(self, hessian: Array, moves: Array) -> Array:
        return hessian * (moves - (hessian * moves).sum(axis=-1, keepdims=True))

    def class_of(self, y: Array) -> Index:
        return y.astype(np.intp)

    def target_of(self, classes: Array) -> Array:
        return classes

    def _is_class(self, y: Array) -> Array:
        return y[..., None] == np.arange(self.outputs)


LOSSES: dict[str, type[ScoreLoss]] = {
    "squared": Squared,
    "huber": Huber,
    "fair": Fair,
    "poisson": Poisson,
    "logistic": Logistic,
    "hinge": Hinge,
    "softmax": Softmax,
}
