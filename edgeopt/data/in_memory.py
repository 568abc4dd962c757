"""Read arrays, mappings and data frames, under the same rules as files."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from edgeopt.data.dataset import Dataset, Mark, ModelRows, ReadOptions
from edgeopt.data.read import dataset_of, model_rows, options_for_model
from edgeopt.data.source import Source
from edgeopt.data.table.header import fold
from edgeopt.data.table.sheet import Sheet, check_width, chunk_rows
from edgeopt.data.table.typed import add_arrays
from edgeopt.errors import InputError

if TYPE_CHECKING:
    from edgeopt.data.time.recipe import Recipe

_SHAPES = "Give a 2-D array with a row for each sample, a data frame, or a mapping of names to columns."

_Named = list[tuple[str, NDArray[Any]]]


def read_memory(data: Any, y: Any = None, options: ReadOptions | None = None, name: str = "data") -> Dataset:
    """Return a Dataset of one table. The caller's data is copied, and never changed.

    An array's columns are named "1", "2", …, as in a file without a header. The target is `y` if that is
    given, under the name `options.target` or "y"; otherwise it is the column `options.target`.
    Messages call the data `name`, and count its rows from 0.
    """
    return read_parts({name: (data, y)}, options or ReadOptions())


def read_parts(parts: Mapping[str, tuple[Any, Any]], options: ReadOptions) -> Dataset:
    """As read_memory, with a table for each (data, y), all with the same features and classes."""
    if not parts:
        raise InputError("There is no data. Give at least one part.")
    tables = {name: _columns(name, data, options) for name, (data, _) in parts.items()}
    if options.target is None and any(y is not None for _, y in parts.values()):
        taken, target = {fold(key) for table in tables.values() for key, _ in table}, "y"
        while target in taken:
            target += "'"
        options = replace(options, target=target)
    for name, (_, y) in parts.items():
        if y is not None:
            tables[name].append(_target(name, y, options.target or "", tables[name]))
    return dataset_of([_sheet(name, table, options) for name, table in tables.items()], options)


def memory_rows(
    data: Any,
    features: Sequence[str],
    missing: Sequence[float | str] = (),
    decimal: Mark | None = None,
    categories: Mapping[str, Sequence[str]] | None = None,
    recipe: "Recipe | None" = None,
    warn: Callable[[str], object] = lambda _: None,
    **rules: Any,
) -> ModelRows:
    """As read_model_rows: a row for each row of `data`, with the columns found by name."""
    options = replace(options_for_model(features, categories or {}, missing, decimal, recipe), **rules)
    sheet = _sheet("data", _columns("data", data, options), options)
    found = model_rows(sheet, features, categories or {}, options, recipe)
    for warning in sheet.source.warnings:
        warn(warning)
    return found


def _sheet(name: str, table: _Named, options: ReadOptions) -> Sheet:
    count = len(table[0][1])
    for key, values in table:
        if len(values) != count:
            raise InputError(
                f'{name}: "{key}" has {len(values):,} values, and "{table[0][0]}" has {count:,}. '
                "Give one for each row."
            )
    if not count:
        raise InputError(f"{name} has no rows. {_SHAPES}")
    sheet, step = (
        Sheet(Source(Path(name), "row"), options, [key for key, _ in table]),
        10 * chunk_rows(len(table)),
    )
    for start in range(0, count, step):
        add_arrays(
            sheet, options, (v[start : start + step] for _, v in table), min(step, count - start), start
        )
    return sheet


def _columns(name: str, data: Any, options: ReadOptions) -> _Named:
    if hasattr(data, "toarray"):
        raise InputError(f"{name} is a sparse matrix. Give its toarray(), or save it in LIBSVM format.")
    keys = getattr(data, "column_names", None) or getattr(data, "columns", None)
    if isinstance(data, Mapping):
        keys = data.keys()
    elif isinstance(data, np.ndarray):
        keys = data.dtype.names
    if keys is not None:
        table = [(str(key), _column(name, str(key), data[key])) for key in keys]
    else:
        rows = as_array(name, data)
        if rows.ndim != 2:
            raise InputError(f"{name} has the shape {rows.shape}. {_SHAPES}")
        check_width(name, rows.shape[1])
        table = [(str(number), column) for number, column in enumerate(rows.T, 1)]
    if not table:
        raise InputError(f"{name} has no columns. {_SHAPES}")
    index = getattr(data, "index", None)
    if options.time and getattr(getattr(index, "dtype", None), "kind", "") == "M":  # a data frame's times
        key = str(getattr(index, "name", None) or "time")
        table = table if key in dict(table) else [(key, _column(name, key, index)), *table]
    return table


def _target(name: str, y: Any, target: str, table: _Named) -> tuple[str, NDArray[Any]]:
    if any(key == target for key, _ in table):
        raise InputError(f'{name} has the column "{target}" (data.target), and y is given too. Keep one.')
    return target, _column(name, target, y)


def _column(name: str, key: str, values: Any) -> NDArray[Any]:
    if getattr(getattr(values, "dtype", None), "tz", None):  # numpy would make an object of each time
        return np.datetime_as_string(np.asarray(values, "M8[us]"), timezone="UTC")
    column = as_array(name, values)
    if column.ndim == 0 or column.shape[1:] not in ((), (1,)):
        raise InputError(
            f'{name}: "{key}" has the shape {column.shape}. Give each column one value a row, and a name of its own.'
        )
    return column.reshape(-1)


def as_array(name: str, values: Any) -> NDArray[Any]:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.array(None), values.data.astype(object))
    try:
        array = np.asarray(values)
    except (ValueError, TypeError):
        raise InputError(f"{name} has rows of different lengths. {_SHAPES}") from None
    if array.dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers. Give their parts as columns of their own.")
    # One word in a list turns its numbers into text, whose decimal mark would be in doubt.
    return (
        np.array(values, object) if array.dtype.kind == "U" and not isinstance(values, np.ndarray) else array
    )
