"""The Hessians of quadratic models, one for each node, held as matrices or as their square roots."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from edgeopt.core.arrays import Array, Mask, solve, times


@dataclass(frozen=True)
class Hessians:
    """A matrix H for each node."""

    matrices: Array

    def of(self, nodes: Mask) -> Self:
        return type(self)(self.matrices[nodes])

    def times(self, vectors: Array) -> Array:
        return times(self.matrices, vectors)

    def rounding(self, point: Array, x: Array) -> Array:
        """The size of the terms in H (point − x), to which its rounding error is proportional."""
        return times(np.abs(self.matrices), np.abs(point) + np.abs(x))

    def solve_among(self, free: Mask, vectors: Array) -> Array:
        """Solve for the free entries alone."""
        both = free[:, :, None] & free[:, None, :]
        return solve(np.where(both, self.matrices, np.eye(free.shape[1])), vectors) * free

    def solve_shifted(self, shift: Array, vectors: Array) -> Array:
        """Solve with H + diag(shift)."""
        return solve(self.matrices + shift[:, None, :] * np.eye(shift.shape[1]), vectors)


class FactoredHessians(Hessians):
    """Each matrix is an R with RᵀR = H. Slower, but it keeps the digits that forming H would lose."""

    def times(self, vectors: Array) -> Array:
        return times(self.matrices.swapaxes(1, 2), times(self.matrices, vectors))

    def rounding(self, point: Array, x: Array) -> Array:
        return times(np.abs(self.matrices.swapaxes(1, 2)), np.abs(times(self.matrices, point - x)))

    def solve_among(self, free: Mask, vectors: Array) -> Array:
        return (
            FactoredHessians(self.matrices * free[:, None, :]).solve_shifted((~free).astype(float), vectors)
            * free
        )

    def solve_shifted(self, shift: Array, vectors: Array) -> Array:
        stacked = np.concatenate([self.matrices, np.sqrt(shift)[:, None, :] * np.eye(shift.shape[1])], axis=1)
        upper = np.asarray(np.linalg.qr(stacked, mode="r"))
        return solve(upper, solve(upper.swapaxes(1, 2), vectors))
