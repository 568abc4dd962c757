"""A sparse matrix in compressed sparse row (CSR) form, with numpy alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Row i has `values[starts[i]:starts[i + 1]]` in the columns that `columns` gives at the same places.

    `starts` begins with 0. A row names a column at most once, in any order.
    """

    starts: Index
    columns: Index
    values: Array
    width: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.width

    @property
    def size(self) -> int:
        """How many values are stored."""
        return len(self.values)

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, which: Index | Mask | slice) -> "SparseRows":
        """Choose rows. A plain slice shares its entries, as an array's does."""
        if isinstance(which, slice) and which.step in (None, 1):
            first, end, _ = which.indices(len(self))
            starts = self.starts[first : max(first, end) + 1]
            span = slice(starts[0], starts[-1])
            return SparseRows(starts - starts[0], self.columns[span], self.values[span], self.width)
        counts = np.diff(self.starts)[which]
        starts = starts_of(counts)
        entries = np.repeat(self.starts[:-1][which] - starts[:-1], counts) + np.arange(starts[-1])
        return SparseRows(starts, self.columns[entries], self.values[entries], self.width)

    def __matmul__(self, other: Array) -> Array:
        if len(other) != self.width:
            raise ValueError(f"rows of width {self.width} cannot multiply shape {other.shape}")
        if other.ndim == 2:  # by column, so that no entries × k array is made
            return np.column_stack([self @ column for column in other.T])
        result, filled = np.zeros(len(self)), np.diff(self.starts) > 0
        result[filled] = np.add.reduceat(self.values * other[self.columns], self.starts[:-1][filled])
        return result

    def weighted_sum(self, per_row: Array) -> Array:
        """Return rowsᵀ @ per_row, of shape (width,) or (width, k)."""
        if per_row.ndim == 2:
            return np.column_stack([self.weighted_sum(column) for column in per_row.T])
        terms = self.values * np.repeat(per_row, np.diff(self.starts))
        return np.bincount(self.columns, terms, self.width).astype(float, copy=False)

    def scaled(self, column_factors: Array) -> "SparseRows":
        return replace(self, values=self.values * column_factors[self.columns])

    def squared(self) -> "SparseRows":
        return replace(self, values=self.values**2)

    def widened(self, width: int) -> "SparseRows":
        if width < self.width:
            raise ValueError(f"rows of width {self.width} cannot be widened to {width}")
        return replace(self, width=width)

    def dense(self) -> Array:
        result = np.zeros(self.shape)
        result[np.repeat(np.arange(len(self)), np.diff(self.starts)), self.columns] = self.values
        return result

    @staticmethod
    def of(rows: Array) -> "SparseRows":
        own, columns = np.nonzero(rows)
        starts = starts_of(np.bincount(own, minlength=len(rows)))
        return SparseRows(starts, columns.copy(), rows[own, columns], rows.shape[1])

    @staticmethod
    def stacked(parts: Sequence["SparseRows"]) -> "SparseRows":
        """Put each part below the one before. The widest gives the width."""
        return SparseRows(
            starts_of(np.concatenate([np.diff(part.starts) for part in parts])),
            np.concatenate([part.columns for part in parts]),
            np.concatenate([part.values for part in parts]),
            max(part.width for part in parts),
        )


def stack_rows(parts: Sequence[Any]) -> Any:
    """Put arrays, or SparseRows, one below the other."""
    return SparseRows.stacked(parts) if isinstance(parts[0], SparseRows) else np.vstack(parts)


def starts_of(counts: Index) -> Index:
    """From each row's number of entries to `SparseRows.starts`."""
    return np.concatenate([np.zeros(1, np.intp), np.cumsum(counts, dtype=np.intp)])
