"""Decide which columns are the features."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.libsvm import Sparse, to_indices
from edgeopt.data.limits import MAX_FEATURES, MAX_SPARSE_FEATURES
from edgeopt.data.nearly_empty import nearly_empty
from edgeopt.data.table.cells import Cells, quote
from edgeopt.data.table.header import endings
from edgeopt.data.table.numbers import tidy
from edgeopt.data.table.rules import key_for
from edgeopt.data.table.sheet import Sheet
from edgeopt.errors import InputError, listed, suggest

# Such as "21.5 °C", "$3", "(4.5)" or "4.5-", but not a date, a time or "n7".
_DRESSED_NUMBER = re.compile(r"""([$€£(<>~']|=")?\s*[-+]?[\d.,]*\d(D[-+]\d+|\s*[^\d\s.,][^\d\s]{0,5}\d?)?""")
_DATE = re.compile(r"\d+\.\d+\.\d+|\d+[-/:]\d")


@dataclass
class Choice:
    """The columns to use, and why each other one is left out."""

    features: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    nearly_empty: list[str] = field(default_factory=list)


def choose_columns(sheets: Sequence[Sheet], options: ReadOptions) -> Choice:
    for name in options.exclude:
        if not any(sheet.header.matches(name) for sheet in sheets):
            sheets[0].header.find(name, "data.exclude")
    choice = (
        _numeric_columns(sheets, options) if options.features is None else _listed_columns(sheets, options)
    )
    excluded = sheets[0].header.excluded(options.exclude)
    for name in options.categorical:
        if name not in options.exclude and sheets[0].header.find(name, "data.categorical") not in excluded:
            choice.categorical.append(name)
    if options.time is None:  # or else the target's past and the calendar may be features too
        if options.features is None and len(choice.features) <= MAX_FEATURES:
            _leave_out_nearly_empty(sheets, choice, options)
        check_count(str(sheets[0].path), len(choice.features) + len(choice.categorical), choice)
    for sheet in sheets:
        check_distinct(sheet, choice.features, options.target, "data.features")
        check_distinct(sheet, choice.categorical, options.target, "data.categorical")
    choice.warnings += _unused_rules(sheets, options)
    return choice


def _leave_out_nearly_empty(sheets: Sequence[Sheet], choice: Choice, options: ReadOptions) -> None:
    found = nearly_empty(sheets, choice.features, options)
    if found and (len(found) < len(choice.features) or choice.categorical):
        choice.features = [name for name in choice.features if name not in found]
        choice.left_out |= found
        choice.nearly_empty += found
        names = listed((f'"{name}"' for name in found), most=20)
        choice.warnings.append(
            f"Left out as nearly empty: {names}. To use one, and only the rows that have it, list it in data.features."
        )


def _unused_rules(sheets: Sequence[Sheet], options: ReadOptions) -> list[str]:
    """A misspelt name would leave a code in the data."""
    if not options.missing_by_column and not options.valid:
        return []
    names = {name for sheet in sheets for name in (*sheet.header.names, *sheet.aside) if name}
    spellings = {ending for name in names for ending in (name, *endings(name))}
    return [
        f'data.{key} names "{name}", which no file has. {suggest(name, sorted(names))}'
        for key, table in (("missing", options.missing_by_column), ("valid", options.valid))
        for name in table
        if not any(key_for(own, [name]) for own in spellings)
    ]


def _positions(sheet: Sheet, names: Sequence[str | None]) -> set[int]:
    return {position for name in names if name for position in sheet.header.matches(name)}


def _listed_columns(sheets: Sequence[Sheet], options: ReadOptions) -> Choice:
    """Take the columns in data.features. Keep the job's spelling, which is the same on every node."""
    choice = Choice()
    header = sheets[0].header
    excluded = header.excluded(options.exclude)
    for name in options.features or ():
        if name in options.exclude or header.find(name, "data.features") in excluded:
            choice.left_out[name] = "in data.exclude"
        elif header.find(name, "data.features") not in _positions(sheets[0], options.categorical):
            choice.features.append(name)
    named = _positions(sheets[0], options.named)
    for position, name in enumerate(header.names):
        if name and position not in named:
            choice.left_out[name] = "in data.exclude" if position in excluded else "not in data.features"
    return choice


def _numeric_columns(sheets: Sequence[Sheet], options: ReadOptions) -> Choice:
    choice = Choice()
    for number, sheet in enumerate(sheets):
        reserved = _positions(sheet, [options.target, options.split_by])
        excluded = sheet.header.excluded(options.exclude)
        categorical = _positions(sheet, options.categorical)
        settled = _positions(sheet, [*choice.features, *choice.left_out]) if number else set()
        for position, name in enumerate(sheet.header.names):
            if position in reserved or position in settled:
                continue
            if position in excluded:
                choice.left_out[name] = "in data.exclude"
            elif position in categorical:
                continue
            elif name in sheet.aside:
                choice.left_out[name] = sheet.aside[name]
            elif name:
                _judge(name, sheets, choice)
            elif any(map(str.strip, sheet.columns[position])) and not (position == 0 and sheet.row_names):
                choice.left_out[f"column {position + 1}"] = "has no name"
        choice.left_out |= {name: why for name, why in sheet.aside.items() if not sheet.header.matches(name)}
    return choice


def _judge(name: str, sheets: Sequence[Sheet], choice: Choice) -> None:
    """Use a column or leave it out. One that is numeric in any file is a feature in all of them."""
    found = [sheet.columns[position] for sheet in sheets for position in sheet.header.matches(name)]
    numeric = next(filter(Cells.is_numeric, found), None)
    if numeric is None:
        _leave_out(name, found, choice)
        return
    for sheet in sheets:
        if not sheet.header.matches(name):
            raise InputError(
                f'{sheet.path} has no column "{name}", which {numeric.path} has. '
                + (
                    sheet.header.rename_advice(name)
                    or "If it has another name there, join the two with data.rename. Otherwise add it to data.exclude."
                )
            )
    choice.features.append(name)


def _leave_out(name: str, found: Sequence[Cells], choice: Choice) -> None:
    choice.left_out[name] = "has no values"
    for cells in found:
        if (word := next(cells.odd_words(), None)) is not None:
            choice.left_out[name] = f"text, such as {quote(word)}"
            if not _is_time(word):
                choice.left_out[name] += "; data.categorical would use it"
            dressed = _DRESSED_NUMBER.fullmatch(tidy(word)) and not _DATE.fullmatch(tidy(word))
            if dressed or cells.has_numbers():
                choice.warnings.append(
                    f"{cells.where(word)} is not a plain number, so the column was left out as text. "
                    "To use it, write bare numbers in it; otherwise add it to data.exclude."
                )
            return
    choice.nearly_empty.append(name)


def _is_time(word: str) -> bool:
    return bool(_DATE.match(tidy(word)))


def check_distinct(sheet: Sheet, features: Sequence[str], target: str | None, key: str) -> None:
    at_target = None if target is None else sheet.header.find(target, "data.target")
    seen: dict[int, str] = {}
    for name in features:
        position = sheet.header.find(name, key)
        if position == at_target:
            raise InputError(f'{key} lists "{name}", which is the target. Take it out of the list.')
        if position in seen:
            raise InputError(
                f'{sheet.path}: the features "{seen[position]}" and "{name}" are the same column. '
                + (f"List it once in {key}." if key.startswith("data.") else "Give each a column of its own.")
            )
        seen[position] = name


def choose_indices(files: Sequence[Sparse], options: ReadOptions) -> Choice:
    if options.target is not None and options.target.casefold() not in ("label", "target"):
        raise InputError(
            f'{files[0].path} is in LIBSVM format, which has no column "{options.target}": '
            "each line starts with its target. Leave data.target out."
        )
    if options.split_by is not None:
        raise InputError(f"{files[0].path} is in LIBSVM format. Use data.split, not data.split_by.")
    if options.categorical:
        raise InputError(
            f"{files[0].path} is in LIBSVM format, which holds numbers only. Remove data.categorical."
        )
    excluded = set(to_indices(files[0].path, options.exclude, "data.exclude"))
    span = range(min(file.lowest for file in files), max(file.highest for file in files) + 1)
    choice = Choice(left_out={str(index): "in data.exclude" for index in sorted(excluded)})
    indices = (
        span if options.features is None else to_indices(files[0].path, options.features, "data.features")
    )
    choice.features = [str(index) for index in indices if index not in excluded]
    check_count(str(files[0].path), len(choice.features), choice, MAX_SPARSE_FEATURES)
    # No error: a node's own file need not reach the fleet's highest index.
    if beyond := [index for index in (*indices, *excluded) if index not in span]:
        choice.warnings.append(f"The job names index {beyond[0]}, which no file has.")
    return choice


def check_count(place: str, count: int, choice: Choice, most: int = MAX_FEATURES) -> None:
    if count > most:
        raise InputError(
            f"{place}: {count:,} features are more than the limit of {most:,}. Choose some with data.features."
        )
    if count == 0:
        reasons = [f'"{name}" ({why})' for name, why in choice.left_out.items()]
        raise InputError(
            f"{place}: no features are left. {f'Left out: {listed(reasons)}. ' if reasons else ''}"
            "The model needs a numeric column beside the target; check data.features and data.exclude."
        )
