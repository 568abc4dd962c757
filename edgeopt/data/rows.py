"""Operations on rows, dense or sparse, that the readers and the nodes share."""

import mmap
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.sparse import SparseRows
from edgeopt.data.limits import MAX_FEATURES

Rows = Array | SparseRows
_BLOCK_CELLS = 100_000


def scratch(count: int) -> Array:
    """Return zeros in an mmap, which goes back to the system when freed, as malloc's memory may not.

    The final array can so grow as its parts are dropped, with no second copy at any time.
    """
    if count < 6000:
        return np.zeros(count)
    try:
        return np.frombuffer(mmap.mmap(-1, 8 * count, access=mmap.ACCESS_COPY))
    except OSError:
        raise MemoryError from None


def blocks(rows: Array) -> Iterator[slice]:
    step = max(1, _BLOCK_CELLS // max(1, rows.shape[1]))
    return (slice(start, start + step) for start in range(0, len(rows), step))


def extremes(rows: Rows) -> tuple[Array, Array]:
    """Return each column's lowest and highest value."""
    if not isinstance(rows, SparseRows):
        return _down_columns(np.minimum, rows), _down_columns(np.maximum, rows)
    full = np.bincount(rows.columns, minlength=rows.width) == len(rows)
    low, high = np.where(full, np.inf, 0.0), np.where(full, -np.inf, 0.0)
    np.minimum.at(low, rows.columns, rows.values)
    np.maximum.at(high, rows.columns, rows.values)
    return low, high


def _down_columns(reduction: np.ufunc, rows: Array) -> Array:
    """numpy is slow on short rows, so lay many side by side first."""
    abreast = 512 // max(1, rows.shape[1])
    if abreast > 1 and rows.flags.c_contiguous and rows.size > _BLOCK_CELLS:
        end = len(rows) - len(rows) % abreast
        folded = reduction.reduce(rows[:end].reshape(end // abreast, -1), axis=0)
        rows = np.vstack([folded.reshape(abreast, -1), rows[end:]])
    return np.asarray(reduction.reduce(rows, axis=0))


def column_of(rows: Rows, column: int) -> Array:
    if isinstance(rows, SparseRows):
        return rows @ (np.arange(rows.width) == column).astype(float)
    return rows[:, column]


def placed(rows: Rows, places: Sequence[int], width: int) -> Rows:
    """Move each column to its place among `width` columns. The others are zero."""
    if isinstance(rows, SparseRows) or width > MAX_FEATURES:
        sparse = rows if isinstance(rows, SparseRows) else SparseRows.of(rows)
        if np.array_equal(places, np.arange(sparse.width)):
            return sparse.widened(width)
        return replace(sparse, columns=np.array(places, np.intp)[sparse.columns], width=width)
    if list(places) == list(range(width)):
        return rows
    result = np.zeros((len(rows), width))
    result[:, places] = rows
    return result
