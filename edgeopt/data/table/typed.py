"""Add typed values (from arrays, data frames and JSON) to a sheet, under the same rules as text."""

from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import Mark, ReadOptions
from edgeopt.data.table.cells import Cells
from edgeopt.data.table.numbers import written
from edgeopt.data.table.sheet import Sheet


def as_cell(value: Any, mark: Mark | None) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, float):
        return written(float(value), mark)
    if isinstance(value, int | Integral | np.bool_):
        return str(value)
    if isinstance(value, Real | Decimal):
        return written(float(value), mark)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    text = str(value)
    return "" if value is None or text in ("<NA>", "NaT") else text  # pandas' own missing values


def add_arrays(
    sheet: Sheet, options: ReadOptions, arrays: Iterable[NDArray[Any]], count: int, first: int
) -> None:
    """Add `count` rows, as an array for each column. `first` is the number that messages give the first."""
    targets = [sheet.columns[at] for at in sheet.header.matches(options.target)] if options.target else []
    sheet.add_rows(
        range(first, first + count),
        (
            _content(values, cells, options.labels is not False and cells in targets)
            for values, cells in zip(arrays, sheet.columns, strict=True)
        ),
    )


def _content(values: NDArray[Any], cells: Cells, labels: bool) -> Sequence[str] | Array:
    kind = values.dtype.kind
    if cells.use != "words" and (kind in "fiu" or (kind == "b" and not labels)):
        numbers = values.astype(float, copy=False)
        if not np.isinf(numbers).any():
            return numbers
    return [as_cell(value, cells.declared) for value in (values if kind in "mM" else values.tolist())]
