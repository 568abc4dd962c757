"""Read files for training, and one file for prediction."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data import hints
from edgeopt.data.assemble import Raw, complete_rows, find_classes, to_table
from edgeopt.data.categories import Coded, code_levels, find_levels, level_names, one_hot
from edgeopt.data.choose import Choice, check_count, choose_columns, choose_indices, to_indices
from edgeopt.data.dataset import Columns, Dataset, Mark
from edgeopt.data.delimited import Sheet
from edgeopt.data.labels import read_labels
from edgeopt.data.libsvm import Sparse, is_libsvm
from edgeopt.data.source import Source
from edgeopt.errors import InputError, listed


def read_training(paths: Sequence[Path], columns: Columns) -> Dataset:
    """Read a table from each file, all with the same features and classes."""
    if not paths:
        raise InputError("data.path names no file. Give at least one.")
    files = [_open(path, columns) for path in paths]
    sheets = [file for file in files if isinstance(file, Sheet)]
    sparse = [file for file in files if isinstance(file, Sparse)]
    if sheets and sparse:
        raise InputError(
            f"{sparse[0].path} is in LIBSVM format, but {sheets[0].path} is a table. Use one format for all."
        )
    if sparse:
        choice = choose_indices(sparse, columns)
        return _dataset([_raw_sparse(file, choice, columns) for file in sparse], choice, None, columns)
    target = _target(sheets, columns)
    choice = choose_columns(sheets, columns)
    raws = [_raw_sheet(sheet, choice, target, columns) for sheet in sheets]
    marks = {mark for sheet in sheets for mark in sheet.marks.in_file}
    return replace(
        _dataset(raws, choice, target, columns), decimal_seen=marks.pop() if len(marks) == 1 else None
    )


def read_features(
    path: Path,
    features: Sequence[str],
    missing: Sequence[float | str] = (),
    decimal: Mark | None = None,
    usual: Mark | None = None,
    categories: Mapping[str, Sequence[str]] | None = None,
) -> Array:
    """Return a row for each data row of the file, in the order of `features`; NaN is missing.

    `usual` is the training files' decimal mark. It settles a cell such as 1.200 in a file too short to show its own.
    `categories` is Dataset.categories. A level that it lacks counts as missing.
    """
    categories = categories or {}
    levels = level_names(categories)
    plain = [name for name in features if name not in levels]
    file = _open(
        path, Columns(features=plain, categorical=list(categories), missing=missing, decimal=decimal)
    )
    key = "a feature of the model"
    if isinstance(file, Sheet):
        file.marks.usual = usual
    rows = (
        file.dense(to_indices(file, features, key))
        if isinstance(file, Sparse)
        else _numbers(file, plain, key)
    )
    if categories and isinstance(file, Sheet):
        rows = np.hstack([rows, *(one_hot(_coded(file, name, key), own) for name, own in categories.items())])
        rows = rows[:, [[*plain, *levels].index(name) for name in features]]
    if file.source.cut_short:
        return np.vstack([rows, np.full((file.source.cut_short, len(features)), np.nan)])
    return rows


def _open(path: Path, columns: Columns) -> Sheet | Sparse:
    source = Source(path)
    wanted = [
        name
        for name in (columns.target, columns.split_by, *columns.categorical, *(columns.features or ()))
        if name
    ]
    file = Sparse(source, columns) if is_libsvm(source) else Sheet(source, wanted, columns)
    if not file.size:
        but = f" but line {source.last_line}, which is cut short" if source.cut_short else ""
        raise InputError(f"{path} has no rows of data{but}. Export or copy it again.")
    source.lines = []  # the columns have all that is still needed
    return file


def _target(sheets: Sequence[Sheet], columns: Columns) -> str:
    if columns.target is None:
        names = listed(filter(None, sheets[0].header.names), most=20)
        raise InputError(
            f"{sheets[0].path} is a table, so data.target must name one of its columns: {names}."
        )
    for sheet in sheets:
        sheet.header.find(columns.target, "data.target")
        if columns.split_by is not None:
            sheet.header.find(columns.split_by, "data.split_by")
    return columns.target


def _numbers(sheet: Sheet, features: Sequence[str], key: str, way_out: str = "") -> Array:
    rows = np.empty((sheet.size, len(features)))
    for position, name in enumerate(features):
        cells = sheet.column(name, key)
        rows[:, position] = cells.numbers(sheet.marks.of(cells), way_out)
    return rows


def _coded(sheet: Sheet, name: str, key: str) -> Coded:
    cells = sheet.column(name, key)
    return code_levels(cells.words(), sheet.marks.of(cells))


def _raw_sheet(sheet: Sheet, choice: Choice, target: str, columns: Columns) -> Raw:
    way_out = "If the column is text, add it to data.categorical or data.exclude."
    rows = _numbers(sheet, choice.features, "data.features", way_out)
    groups = None if columns.split_by is None else sheet.column(columns.split_by, "data.split_by").words()
    cells = sheet.column(target, "data.target")
    mark = sheet.marks.of(cells)
    coded = {name: _coded(sheet, name, "data.categorical") for name in choice.categorical}
    if columns.labels:
        return Raw(sheet.source, rows, read_labels(cells, mark), groups, coded)
    way_out = 'If the column holds classes, set model.loss to "logistic" or "softmax".'
    return Raw(sheet.source, rows, cells.numbers(mark, way_out), groups, coded)


def _raw_sparse(file: Sparse, choice: Choice, columns: Columns) -> Raw:
    rows = file.dense([int(name) for name in choice.features])
    file.check_marks(file.labels)
    targets = read_labels(file.labels, file.mark) if columns.labels else file.labels.numbers(file.mark)
    return Raw(file.source, rows, targets, None)


def _dataset(raws: Sequence[Raw], choice: Choice, target: str | None, columns: Columns) -> Dataset:
    names = [*choice.features, *choice.categorical, target or "label", columns.split_by or ""]
    keeps = [complete_rows(raw, names) for raw in raws]
    classes = find_classes(raws, keeps) if columns.labels else None
    place = str(raws[0].source.path)
    categories = {
        name: find_levels(name, place, [raw.categories[name] for raw in raws], keeps)
        for name in choice.categorical
    }
    features = [*choice.features, *level_names(categories)]
    check_count(place, len(features), choice)
    if len(set(features)) < len(features):
        twice = next(name for name in features if features.count(name) > 1)
        raise InputError(f'{place}: a column and a level would both be named "{twice}". Rename the column.')
    tables = [
        to_table(_expanded(raw, categories), keep, classes) for raw, keep in zip(raws, keeps, strict=True)
    ]
    groups = dict.fromkeys(group for table in tables for group in table.groups or ())
    warnings = [
        *(warning for raw in raws for warning in raw.source.warnings),
        *choice.warnings,
        *(hints.counters(choice.features, raws) if columns.features is None else ()),
        *hints.missing_codes(features, None if columns.labels else target or "label", tables),
        *hints.odd_classes(classes or ()),
        *hints.garbled([*features, *(classes or ()), *groups]),
    ]
    return Dataset(features, target, classes, tables, choice.left_out, warnings, categories=categories)


def _expanded(raw: Raw, categories: Mapping[str, Sequence[str]]) -> Raw:
    blocks = [one_hot(raw.categories[name], levels) for name, levels in categories.items()]
    return replace(raw, rows=np.hstack([raw.rows, *blocks])) if blocks else raw
