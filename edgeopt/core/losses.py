"""Losses of a score t = wᵀa + b against a target y, with their first two derivatives in t."""

from typing import Protocol

import numpy as np

from edgeopt.core.arrays import Array


class Loss(Protocol):
    classifies: bool  # y is −1 or +1
    quadratic: bool
    curvature_bound: float

    def value(self, t: Array, y: Array) -> Array: ...
    def slope(self, t: Array, y: Array) -> Array: ...
    def curvature(self, t: Array, y: Array) -> Array: ...


class Squared:
    classifies = False
    quadratic = True
    curvature_bound = 1.0

    def value(self, t: Array, y: Array) -> Array:
        return (t - y) ** 2 / 2

    def slope(self, t: Array, y: Array) -> Array:
        return t - y

    def curvature(self, t: Array, y: Array) -> Array:
        return np.ones_like(t)


class Logistic:
    classifies = True
    quadratic = False
    curvature_bound = 0.25

    def value(self, t: Array, y: Array) -> Array:
        return np.logaddexp(0, -y * t)

    def slope(self, t: Array, y: Array) -> Array:
        return -y / (1 + np.exp(y * t))

    def curvature(self, t: Array, y: Array) -> Array:
        odds = np.exp(-np.abs(t))
        return odds / (1 + odds) ** 2
