"""Whitening and flat directions of the pooled problem, from the fleet's mean Hessian bound."""

from functools import cached_property

import numpy as np

from edgeopt.core.arrays import Array, inverse_root, solve
from edgeopt.core.objective.nonsmooth import Nonsmooth

# An eigenvalue this far below the largest cannot be told from rounding.
NEGLIGIBLE = 1e-13


class Curvature:
    """Splits the space into directions that change the scores, and flat ones that do not.

    Flat directions come from columns that depend on one another, when l2 is 0.
    """

    def __init__(self, bound: Array) -> None:
        self.bound = bound
        self.diagonal = np.diag(bound) if bound.ndim == 2 else bound
        self._scale = np.sqrt(np.where(self.diagonal > 0, self.diagonal, 1.0))

    @cached_property
    def _directions(self) -> tuple[Array, Array]:
        # Scaled first, or a column in small units would pass for a flat direction.
        scaled = self.bound / np.outer(self._scale, self._scale)
        root = inverse_root(scaled)
        # The traces bound the largest eigenvalue and 1 / the least, so most problems need no eigenvalues.
        if root is not None and len(root) * np.vdot(root, root) < 1e-3 / NEGLIGIBLE:
            return (root / self._scale).T, np.zeros((len(root), 0))
        values, vectors = np.linalg.eigh(scaled)
        flat = values <= NEGLIGIBLE * values[-1]
        whitening = vectors[:, ~flat] / np.sqrt(values[~flat]) / self._scale[:, None]
        return whitening, vectors[:, flat]

    def definite(self, hessian: Array, nonsmooth: Nonsmooth | None = None) -> Array:
        """Return `hessian`, changed only as much as it takes to be safely invertible."""
        flat = self._directions[1] * self._scale[:, None]
        # The l1 term does slope along a flat direction, so there x must stay free to move.
        return hessian + 1e-9 * self.bound + (1e-6 if nonsmooth and nonsmooth.l1 else 1) * flat @ flat.T

    def newton_step(self, hessian: Array, gradient: Array) -> Array:
        """Return H⁻¹g outside the flat directions, or NaN if the curvature has vanished."""
        whitening = self._directions[0]
        whitened = whitening.T @ hessian @ whitening
        try:
            np.linalg.cholesky(whitened - NEGLIGIBLE * np.eye(len(whitened)))
        except np.linalg.LinAlgError:
            return np.full_like(gradient, np.nan)
        return whitening @ solve(whitened, whitening.T @ gradient)

    def shortest_step(self, gradient: Array) -> Array:
        """Return the Newton step under the bound: no Hessian gives a shorter one, in the bound's norm."""
        whitening = self._directions[0]
        return whitening.dot(gradient.dot(whitening))

    def least(self) -> float:
        """Return the bound's smallest eigenvalue outside the flat directions."""
        whitening = self._directions[0]
        return float(np.linalg.norm(whitening, 2) ** -2) if whitening.size else 1.0

    def flat_gradient(self, gradient: Array) -> float | None:
        """Return how steeply the objective falls along the flat directions, if there are any."""
        flat = self._directions[1]
        return float(np.linalg.norm(flat.T @ (gradient / self._scale))) if flat.size else None


class WideCurvature(Curvature):
    """Knows the bound's diagonal alone. A wide model has l2, so no direction is flat."""

    def shortest_step(self, gradient: Array) -> Array:
        return gradient / self.diagonal
