"""The nonsmooth part h of a cost: the l1 term, and a ball or a box. The intercepts are free."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask, dots, solve
from edgeopt.core.objective.constraints import Ball, Box, Constraint
from edgeopt.core.objective.quadratic import Hessians


@dataclass(frozen=True)
class Nonsmooth:
    l1: float
    constraint: Constraint | None
    weight_count: int

    def __bool__(self) -> bool:
        return bool(self.l1 or self.constraint)

    def value(self, x: Array) -> Array | float:
        return self.l1 * np.abs(x[..., : self.weight_count]).sum(axis=-1) if self.l1 else 0.0

    def change(self, x: Array, moves: Array) -> Array:
        """Return value(x + move) − value(x) for each row of `moves`, without the rounding of the two values."""
        signs = np.sign(x + moves)
        return self.l1 * (signs * moves + (signs - np.sign(x)) * x)[:, : self.weight_count].sum(axis=1)

    def project(self, x: Array) -> Array:
        return self.prox(x, 0.0) if self.constraint else x

    def prox(self, x: Array, step: float) -> Array:
        """The proximal operator: argmin_u step · h(u) + ½ ‖u − x‖²."""
        weights, intercepts = x[..., : self.weight_count], x[..., self.weight_count :]
        weights = weights - np.clip(weights, -step * self.l1, step * self.l1)
        if self.constraint:
            weights = self.constraint.project(weights)
        return np.concatenate([weights, intercepts], axis=-1)

    def residual(self, x: Array, gradient: Array) -> Array:
        """What vanishes at the optimum: the gradient, or with h, the proximal gradient step."""
        return x - self.prox(x - gradient, 1.0) if self else gradient

    def at_kink(self, x: Array) -> Mask:
        """Which entries lie where h is not differentiable: on a bound of the box, or at 0 under l1."""
        lower, upper = self._piece(x, np.ones_like(x))
        return (x == lower) | (x == upper)

    def snapped(self, x: Array, reach: float) -> Array:
        """Put the entries that lie within `reach` of a kink on it."""
        for end in self._piece(x, np.ones_like(x)):
            x = np.where(np.abs(x - end) <= reach, end, x)
        return x

    def newton_point(self, hessians: Hessians, gradients: Array, x: Array) -> Array:
        """Return, for each node, argmin_u gᵀ(u − x) + ½ (u − x)ᵀH (u − x) + h(u), or NaN if it was not found."""
        if isinstance(self.constraint, Ball):
            return self._in_ball(hessians, gradients, x, self.constraint.radius)
        return self._piecewise(hessians, gradients, x) if self else x - solve(hessians.matrices, gradients)

    def face(self, gradient: Array, x: Array) -> tuple[Array, Mask, Array, Array]:
        """Return the gradient of cost + h, the entries free to descend, and the interval on which h is linear."""
        heading = self._ways_down(gradient, x, np.zeros_like(x))
        free = (heading != 0) | ~self.at_kink(x)
        return gradient + self._l1_gradient(x, heading), free, *self._piece(x, heading)

    def _in_ball(self, hessians: Hessians, gradients: Array, x: Array, radius: float) -> Array:
        """Newton's method on 1/‖w‖ raises the multiplier without overshooting (Moré and Sorensen)."""
        bounded, multiplier = np.arange(x.shape[1]) < self.weight_count, np.zeros(len(x))
        for _ in range(100):
            shift = multiplier[:, None] * bounded
            point = x - hessians.solve_shifted(shift, gradients + shift * x)
            weights = point * bounded
            length = np.linalg.norm(weights, axis=1)
            outside = length > radius * (1 + 1e-13)
            if not outside.any():
                break
            rise = length**2 / dots(weights, hessians.solve_shifted(shift, weights)) * (length / radius - 1)
            multiplier = np.where(outside, multiplier + rise, multiplier)
        return self.project(point)

    def _piecewise(self, hessians: Hessians, gradients: Array, x: Array) -> Array:
        """An active-set method. It starts from x, so near the end of a run one solve is enough."""
        point, found = self.project(x).copy(), np.full_like(x, np.nan)
        nodes: Index = np.arange(len(x))
        heading = np.zeros_like(x)
        for _ in range(20 * x.shape[1] + 100):
            full_gradient = gradients + hessians.times(point - x)
            point, heading, settled = self._walk(hessians, full_gradient, point, heading)
            # At the least point between the present kinks, free the entries that would gain by leaving theirs.
            full_gradient = gradients + hessians.times(point - x)
            rounding = 1e-14 * (hessians.rounding(point, x) + np.abs(gradients))
            heading = np.where(settled[:, None], self._ways_down(full_gradient, point, rounding), heading)
            done = (settled & ~heading.any(axis=1)) | ~np.isfinite(point).all(axis=1)
            found[nodes[done]] = point[done]
            if done.all():
                break
            if done.any():
                nodes, hessians, gradients = nodes[~done], hessians.of(~done), gradients[~done]
                x, point, heading = x[~done], point[~done], heading[~done]
        return found

    def _walk(
        self, hessians: Hessians, full_gradient: Array, point: Array, heading: Array
    ) -> tuple[Array, Array, Mask]:
        """Take the Newton step of the free entries, as far as the kinks allow."""
        free = (heading != 0) | ~self.at_kink(point)
        lower, upper = self._piece(point, heading)
        full_gradient = free * (full_gradient + self._l1_gradient(point, heading))
        step = -hessians.solve_among(free, full_gradient)
        wall = np.where(step > 0, upper, lower)
        room = np.divide(wall - point, step, out=np.full_like(step, np.inf), where=step != 0)
        reach = np.minimum(room.min(axis=1, keepdims=True), 1)
        # Stopping at the first kink always gains, but clipping the whole step often gains more.
        stopped = np.where(room <= reach, wall, np.clip(point + reach * step, lower, upper))
        clipped = np.clip(point + step, lower, upper)
        of_stopped, of_clipped = (
            dots(move, full_gradient + hessians.times(move) / 2)
            for move in (stopped - point, clipped - point)
        )
        new = np.where((of_clipped < of_stopped)[:, None], clipped, stopped)
        return new, heading * (room > 0) * (new == point), reach[:, 0] == 1

    def _ways_down(self, full_gradient: Array, point: Array, rounding: Array) -> Array:
        ways = np.zeros_like(point)
        for way in (-1.0, 1.0):
            heading = np.full_like(point, way)
            is_open = point != self._piece(point, heading)[way > 0]
            ways[is_open & (way * (full_gradient + self._l1_gradient(point, heading)) < -rounding)] = way
        return ways * self.at_kink(point)

    def _l1_gradient(self, point: Array, heading: Array) -> Array:
        full_gradient = self.l1 * np.sign(np.where(point == 0, heading, point))
        full_gradient[..., self.weight_count :] = 0
        return full_gradient

    def _piece(self, point: Array, heading: Array) -> tuple[Array, Array]:
        """Return the ends of the interval on which h is linear. At 0, `heading` picks the side."""
        box = self.constraint if isinstance(self.constraint, Box) else Box(-np.inf, np.inf)
        side = self._l1_gradient(point, heading)
        lower = np.where(side > 0, max(box.low, 0), box.low)
        upper = np.where(side < 0, min(box.high, 0), box.high)
        lower[..., self.weight_count :], upper[..., self.weight_count :] = -np.inf, np.inf
        return lower, upper
