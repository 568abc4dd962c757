"""Constraints on the weights, and the projections onto them."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array


@dataclass(frozen=True)
class Ball:
    radius: float

    def project(self, weights: Array) -> Array:
        length = np.linalg.norm(weights, axis=-1, keepdims=True)
        return weights * (self.radius / np.maximum(length, self.radius))


@dataclass(frozen=True)
class Box:
    low: float
    high: float

    def project(self, weights: Array) -> Array:
        return np.clip(weights, self.low, self.high)


Constraint = Ball | Box
