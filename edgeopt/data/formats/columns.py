"""Read a table whose columns have types, as in SQLite and Parquet, be it wide or long."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.long.gather import Gatherer
from edgeopt.data.formats.long.table import Row, gather_table, has_columns, long_columns, no_long_columns
from edgeopt.data.readings import Readings
from edgeopt.data.source import Source
from edgeopt.data.table.sheet import Sheet
from edgeopt.data.table.typed import add_arrays, as_cell

Chunk = Sequence[NDArray[Any] | Sequence[Any]]  # some rows, by column
_NUMBERS = {int, float, type(None)}


def read_columns(
    source: Source,
    names: Sequence[str],
    chunks: Iterable[Chunk],
    options: ReadOptions,
    aside: Mapping[str, str],
) -> Sheet | Readings:
    """`aside` has the columns that are no features by default, and why."""
    if columns := long_columns(names, options):
        gatherer = Gatherer(source, options)
        gather_table(gatherer, names, columns, _rows(chunks, options))
        return gatherer.result()
    if options.long and not has_columns(names, options):
        raise no_long_columns(source, names, options)
    sheet = Sheet(source, options, names)
    sheet.aside = {
        own: aside[name] for name, own in zip(names, sheet.header.names, strict=True) if name in aside
    }
    for chunk in chunks:
        arrays = (
            _array(values, cells.use == "words") for values, cells in zip(chunk, sheet.columns, strict=True)
        )
        add_arrays(sheet, options, arrays, len(chunk[0]), sheet.size + 1)
    return sheet


def _array(values: NDArray[Any] | Sequence[Any], as_words: bool) -> NDArray[Any]:
    if isinstance(values, np.ndarray):
        return values
    if not as_words and set(map(type, values)) <= _NUMBERS:
        return np.array(values, float)
    return np.fromiter(values, object, len(values))


def _rows(chunks: Iterable[Chunk], options: ReadOptions) -> Iterator[Row]:
    lists = ([own.tolist() if isinstance(own, np.ndarray) else own for own in chunk] for chunk in chunks)
    rows = (row for chunk in lists for row in zip(*chunk, strict=True))
    return enumerate(([as_cell(value, options.decimal) for value in row] for row in rows), 1)
