"""Names for the array types, and the few operations on stacks of them."""

import math
from collections.abc import Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]
T = TypeVar("T", bound=np.generic)

EPSILON = float(np.finfo(float).eps)
PIECE = 100_000  # numbers that fit a processor's cache
SMALL = 16  # rows of a matrix that is not worth halving


def slices(rows: int, columns: int) -> Iterator[slice]:
    """Cut a long table into pieces, so that what is computed from one takes little memory."""
    size = max(256, PIECE // max(columns, 1))
    return (slice(first, first + size) for first in range(0, rows, size))


def aligned_zeros(*shape: int) -> Array:
    """They start on a cache line, which makes a pass over them up to a tenth quicker."""
    spare = np.zeros(math.prod(shape) + 7)
    return spare[-spare.__array_interface__["data"][0] % 64 // 8 :][: len(spare) - 7].reshape(shape)


def distinct(values: NDArray[T]) -> NDArray[T]:
    """Return them sorted, once each. `np.unique` would load numpy.ma, which costs a node a megabyte."""
    ordered = np.sort(values, axis=None)
    return np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each node's matrix by its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def dots(a: Array, b: Array) -> Array:
    """Return the inner product of each node's two vectors."""
    if (
        a.ndim == b.ndim == 2 and len(a) == len(b) == 1
    ):  # as on a device, where einsum's own cost would dominate
        return a.dot(b[0])
    return np.einsum("...i,...i->...", a, b)


def length(vector: Array) -> float:
    """As `np.linalg.norm`, in a third of the time on a short vector."""
    return math.sqrt(vector.dot(vector))


def solve(matrices: Array, vectors: Array) -> Array:
    """Solve each node's linear system. A singular one gives NaN, which ends a run as diverged."""
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0].astype(float, copy=False)
    except np.linalg.LinAlgError:
        return np.full_like(vectors, np.nan)


def invert(matrices: Array) -> Array:
    """Of symmetric matrices, which are mostly positive definite. As with `solve`, a singular one gives NaN."""
    if matrices.shape[-1] > 2 * SMALL and (root := inverse_root(matrices)) is not None:
        return root.swapaxes(-1, -2) @ root
    try:
        return np.linalg.inv(matrices).astype(float, copy=False)
    except np.linalg.LinAlgError:
        return np.full_like(matrices, np.nan)


def inverse_root(matrices: Array) -> Array | None:
    """Return L⁻¹ for each L Lᵀ, or None unless all are positive definite."""
    try:
        factors = np.linalg.cholesky(matrices).astype(float, copy=False)
        _invert_lower(factors)
    except np.linalg.LinAlgError:
        return None
    return factors


def _invert_lower(lower: Array) -> None:
    """In place and by halves: numpy has no triangular solve, and its products are far quicker than its inverse."""
    if (size := lower.shape[-1]) <= SMALL:
        lower[...] = np.linalg.inv(lower)
        return
    first, second = slice(size // 2), slice(size // 2, size)
    _invert_lower(lower[..., first, first])
    _invert_lower(lower[..., second, second])
    lower[..., second, first] = (
        -lower[..., second, second] @ lower[..., second, first] @ lower[..., first, first]
    )


def pack_upper(symmetric: Array) -> Array:
    """Keep the upper triangle of each matrix, which halves it on the wire."""
    flat = symmetric.reshape(*symmetric.shape[:-2], -1)
    return flat.compress(_upper(symmetric.shape[-1]).ravel(), axis=-1)


def unpack_upper(triangle: Array) -> Array:
    """Rebuild one symmetric matrix from its upper triangle."""
    size = int(np.sqrt(2 * len(triangle)))
    matrix, upper = np.empty((size, size)), _upper(size)
    matrix[upper] = matrix.T[upper] = triangle
    return matrix


def _upper(size: int) -> Mask:
    return np.arange(size)[:, None] <= np.arange(size)
