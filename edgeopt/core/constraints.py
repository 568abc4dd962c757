"""Sets that the weights must stay in. The intercept, which follows the first `features` entries, is free."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array


@dataclass(frozen=True)
class Ball:
    radius: float

    def project(self, x: Array, features: int) -> Array:
        length = np.linalg.norm(x[..., :features], axis=-1, keepdims=True)
        shrink = self.radius / np.maximum(length, self.radius)
        return np.concatenate([x[..., :features] * shrink, x[..., features:]], axis=-1)

    def minimise(self, hessian: Array, pull: Array, features: int) -> Array:
        """Return the point of the set where ½ xᵀH x − pullᵀx is least, by bisection on the multiplier."""
        weights = np.diag(np.arange(len(pull)) < features)

        def at(multiplier: float) -> Array:
            return np.linalg.solve(hessian + multiplier * weights, pull).astype(float)

        def outside(multiplier: float) -> bool:
            return bool(np.linalg.norm(at(multiplier)[:features]) > self.radius)

        if not outside(0):
            return at(0)
        low, high = -80.0, 80.0
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if outside(np.trace(hessian) * np.exp(middle)) else (low, middle)
        return at(np.trace(hessian) * np.exp(high))


@dataclass(frozen=True)
class Box:
    low: float
    high: float

    def project(self, x: Array, features: int) -> Array:
        return np.clip(x, *self._bounds(x.shape[-1], features))

    def minimise(self, hessian: Array, pull: Array, features: int) -> Array:
        """Return the point of the set where ½ xᵀH x − pullᵀx is least, by an active-set method."""
        low, high = self._bounds(len(pull), features)
        x = np.clip(np.linalg.solve(hessian, pull), low, high)
        free = (low < x) & (x < high)
        for _ in range(10 * len(pull) + 10):
            step = np.zeros_like(x)
            step[free] = np.linalg.solve(hessian[np.ix_(free, free)], (pull - hessian @ x)[free])
            wall = np.where(step > 0, high, low)
            room = np.divide(wall - x, step, out=np.full_like(x, np.inf), where=step != 0)
            if room.min() < 1:
                first = room.argmin()
                x = np.clip(x + room[first] * step, low, high)
                x[first], free[first] = wall[first], False
                continue
            x = x + step
            inward = np.where(x <= low, 1, -1) * (pull - hessian @ x) * ~free
            inward -= 1e-14 * (np.abs(hessian) @ np.abs(x) + np.abs(pull))  # rounding frees nothing
            if inward.max() <= 0:
                return x
            free[inward.argmax()] = True
        return np.full_like(x, np.nan)

    def _bounds(self, width: int, features: int) -> tuple[Array, Array]:
        bounded = np.arange(width) < features
        return np.where(bounded, self.low, -np.inf), np.where(bounded, self.high, np.inf)


Constraint = Ball | Box
