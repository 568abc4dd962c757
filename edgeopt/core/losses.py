"""Losses of a score t = wᵀa + b against a target y, with their first two derivatives in t."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from edgeopt.core.arrays import Array


@dataclass(frozen=True)
class Loss(ABC):
    classifies: ClassVar[bool] = False  # y is −1 or +1
    quadratic: ClassVar[bool] = False
    smooth: ClassVar[bool] = True
    curvature_jumps: ClassVar[bool] = False
    curvature_bound: ClassVar[float] = 1.0

    delta: float = 1.0  # how far a score must move for the curvature to change much

    @abstractmethod
    def value(self, t: Array, y: Array) -> Array: ...

    @abstractmethod
    def slope(self, t: Array, y: Array) -> Array: ...

    @abstractmethod
    def curvature(self, t: Array, y: Array) -> Array: ...

    def chord(self, t: Array, y: Array) -> Array:
        """For a robust loss, the mean curvature between y and t, which stays positive far from y."""
        return self.curvature(t, y)


class Squared(Loss):
    quadratic = True

    def value(self, t: Array, y: Array) -> Array:
        return (t - y) ** 2 / 2

    def slope(self, t: Array, y: Array) -> Array:
        return t - y

    def curvature(self, t: Array, y: Array) -> Array:
        return np.ones_like(t)


class Huber(Loss):
    curvature_jumps = True

    def value(self, t: Array, y: Array) -> Array:
        slope = self.slope(t, y)
        return slope * (t - y - slope / 2)

    def slope(self, t: Array, y: Array) -> Array:
        return np.clip(t - y, -self.delta, self.delta)

    def curvature(self, t: Array, y: Array) -> Array:
        return (np.abs(t - y) <= self.delta).astype(float)

    def chord(self, t: Array, y: Array) -> Array:
        return self.delta / np.maximum(np.abs(t - y), self.delta)


class Fair(Loss):
    def value(self, t: Array, y: Array) -> Array:
        size = np.abs(t - y) / self.delta
        return self.delta**2 * (size - np.log1p(size))

    def slope(self, t: Array, y: Array) -> Array:
        return (t - y) / (1 + np.abs(t - y) / self.delta)

    def curvature(self, t: Array, y: Array) -> Array:
        return 1 / (1 + np.abs(t - y) / self.delta) ** 2

    def chord(self, t: Array, y: Array) -> Array:
        return 1 / (1 + np.abs(t - y) / self.delta)


class Logistic(Loss):
    classifies = True
    curvature_bound = 0.25

    def value(self, t: Array, y: Array) -> Array:
        return np.logaddexp(0, -y * t)

    def slope(self, t: Array, y: Array) -> Array:
        return -y / (1 + np.exp(y * t))

    def curvature(self, t: Array, y: Array) -> Array:
        odds = np.exp(-np.abs(t))
        return odds / (1 + odds) ** 2


class Hinge(Loss):
    """Its slope is a subgradient. It has no curvature bound; 1 only sets the scale of a step."""

    classifies = True
    smooth = False

    def value(self, t: Array, y: Array) -> Array:
        return np.maximum(1 - y * t, 0)

    def slope(self, t: Array, y: Array) -> Array:
        return -y * (y * t < 1)

    def curvature(self, t: Array, y: Array) -> Array:
        return np.zeros_like(t)


LOSSES: dict[str, type[Loss]] = {
    "squared": Squared,
    "huber": Huber,
    "fair": Fair,
    "logistic": Logistic,
    "hinge": Hinge,
}
