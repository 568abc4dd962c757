"""Names for the array types, and the few operations on stacks of them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

PIECE = 100_000  # numbers that fit a processor's cache


def slices(rows: int, columns: int) -> Iterator[slice]:
    """Cut a long table into pieces, so that what is computed from one takes little memory."""
    size = max(256, PIECE // max(columns, 1))
    return (slice(first, first + size) for first in range(0, rows, size))


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each node's matrix by its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def dots(a: Array, b: Array) -> Array:
    """Return the inner product of each node's two vectors."""
    return np.einsum("...i,...i->...", a, b)


def solve(matrices: Array, vectors: Array) -> Array:
    """Solve each node's linear system. A singular one gives NaN, which ends a run as diverged."""
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0].astype(float, copy=False)
    except np.linalg.LinAlgError:
        return np.full_like(vectors, np.nan)


def invert(matrices: Array) -> Array:
    """As with `solve`, a singular matrix gives NaN."""
    try:
        return np.linalg.inv(matrices).astype(float, copy=False)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)


def fold(symmetric: Array) -> Array:
    """Keep the upper triangle of each matrix, which halves it on the wire."""
    flat = symmetric.reshape(*symmetric.shape[:-2], -1)
    return flat.compress(_upper(symmetric.shape[-1]).ravel(), axis=-1)


def unfold(triangle: Array) -> Array:
    """Rebuild one symmetric matrix from its upper triangle."""
    size = int(np.sqrt(2 * len(triangle)))
    matrix, upper = np.empty((size, size)), _upper(size)
    matrix[upper] = matrix.T[upper] = triangle
    return matrix


def _upper(size: int) -> Mask:
    return np.arange(size)[:, None] <= np.arange(size)
