"""Turn the used columns of a table, or of a log with a row for each reading, into series in the order of time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from edgeopt.core.arrays import Array, Index, distinct
from edgeopt.data.categories import Coded, code_levels
from edgeopt.data.dataset import ReadOptions
from edgeopt.data.readings import Readings, Series
from edgeopt.data.table.header import Header
from edgeopt.data.table.numbers import written
from edgeopt.data.table.sheet import Sheet
from edgeopt.data.time.clock import in_order, is_stray
from edgeopt.data.time.columns import RowTimes, describe_row
from edgeopt.data.time.grid import usual_step
from edgeopt.data.time.zones import time_text
from edgeopt.errors import InputError


def check_stamps(sheet: Sheet, found: RowTimes, options: ReadOptions) -> None:
    """Warn of a few stamps that cannot be read, and refuse many. Call it while the sheet is whole."""
    stamps, warnings = found.stamps, sheet.source.warnings
    if stamps.guessed:
        first = "day" if stamps.order == "dmy" else "month"
        warnings.append(
            f"{sheet.path}: no date tells the day from the month. They were read with the {first} first, which "
            'spaces the rows evenly. If that is wrong, set time.order to "dmy" or "mdy".'
        )
    unread = np.isnan(stamps.times)
    if not unread.any():
        return
    if found.columns:  # a blank stamp is a missing value like any other
        cells = sheet.columns[found.columns[0]]
        blank = np.fromiter(
            (
                not cell or (own and cell in cells.missing)
                for cell, own in zip(cells, unread.tolist(), strict=True)
            ),
            bool,
        )
    else:
        blank = unread
    faulty = unread & ~blank
    where = describe_row(sheet, found.columns, int((faulty if faulty.any() else unread).argmax()))
    count, damaged = int(unread.sum()), int(faulty.sum()) - stamps.never
    if count == sheet.size or damaged > max(3, options.bad_rows * sheet.size):
        raise InputError(
            f"{where} is not a time that edgeopt can read ({count:,} of {sheet.size:,} rows). It needs a date with "
            'its year, such as "2024-03-01 12:00". Check time.column and time.order, or raise data.bad_rows.'
        )
    why = "is not a time"
    if stamps.never and not damaged:
        why = (
            "lies in the hour that summer time leaves out. If the logger never changes its clock, "
            'give time.zone as an offset, such as "+01:00"'
        )
    warnings.append(f"{where} {why}. Skipped {count:,} row{'s' * (count != 1)} with no usable time.")


def logs_of(
    sheet: Sheet, times: Array, columns: Mapping[str, Array | Coded], groups: Coded | None, zone: str
) -> dict[str | None, tuple[Readings, Index]]:
    """Return a log for each group of a table's rows, and the rows that it holds, in its order."""
    values = {
        name: np.where(own.codes < 0, np.nan, own.codes) if isinstance(own, Coded) else own
        for name, own in columns.items()
    }
    labels = {name: own.levels for name, own in columns.items() if isinstance(own, Coded)}
    parts: dict[str | None, Index] = {None: np.arange(len(times))}
    if groups is not None:
        order = np.argsort(groups.codes, kind="stable")
        bounds = np.searchsorted(groups.codes[order], np.arange(len(groups.levels) + 1))
        parts = {name: order[bounds[at] : bounds[at + 1]] for at, name in enumerate(groups.levels)}
    source, logs = sheet.source, {}
    for group, rows in parts.items():
        said: list[str] = []
        kept = rows[in_order(times[rows], (own[rows] for own in values.values()), said.append, zone)]
        place = source.path if group is None else f'{source.path}, "{group}"'
        source.warnings.extend(f"{place}: {warning}" for warning in said)
        whole = len(kept) == len(times) and (np.diff(kept) == 1).all()  # then nothing need be copied
        stamps = times[kept]
        series = {
            name: Series(stamps, own if whole else own[kept], labels.get(name), sheet.logs_changes)
            for name, own in values.items()
        }
        if len(kept):
            logs[group] = Readings(source, series), kept
    if not logs:
        raise InputError(
            f"{source.path} has no row with a time{' and a data.split_by' * bool(groups)}. Check it."
        )
    return logs


def groups_of(words: Sequence[str | None]) -> Coded:
    place = {word: at for at, word in enumerate(filter(None, dict.fromkeys(words)))}
    return Coded(list(place), np.array([place.get(word or "", -1) for word in words], np.intp))


def header_of(log: Readings) -> Header:
    """Return a header that finds a log's series by name, as a table's columns are found."""
    header = Header(log.source)
    header.nested = True
    for name in log.series:
        header.add(name)
    return header


def picked(log: Readings, numeric: Sequence[str], labelled: Sequence[str], key: str, zone: str) -> Readings:
    """Return these series of a log, under these names, without the readings of a clock that was not set."""
    header, own = header_of(log), list(log.series.values())
    series = {name: own[header.find(name, key)] for name in (*numeric, *labelled)}
    for name in numeric:
        if words := series[name].labels:
            raise InputError(
                f'{log.source.path}: "{name}" ({key}) holds words, such as "{words[0]}", where numbers are needed. '
                "Add it to data.categorical, or add the word to data.missing."
            )
    series |= {name: as_labels(series[name]) for name in labelled}
    times = np.concatenate([own.times for own in series.values()])
    if (stray := is_stray(times)).any():
        log.source.warnings.append(
            f"{log.source.path}: skipped {stray.sum():,} readings years away from all others, as when a clock is "
            f"not yet set. The first is stamped {time_text(round(times[stray][0]), zone)}."
        )
        keeps = np.split(~stray, np.cumsum([len(own.times) for own in series.values()])[:-1])
        series = {
            name: replace(own, times=own.times[keep], values=own.values[keep])
            for (name, own), keep in zip(series.items(), keeps, strict=True)
        }
    return Readings(log.source, series)


def as_labels(series: Series) -> Series:
    """Return a series as labels, spelled as the levels of a category are."""
    known = ~np.isnan(series.values)
    found = distinct(series.values[known])
    words = [
        written(value) if series.labels is None else series.labels[int(value)] for value in found.tolist()
    ]
    coded, values = code_levels(words, "."), np.full(len(known), np.nan)
    values[known] = coded.codes[np.searchsorted(found, series.values[known])]
    return replace(series, values=values, labels=coded.levels)


def coded(series: Series, values: Array) -> Coded:
    """Return values that were made from a series of labels."""
    return Coded(series.labels or [], np.where(np.isnan(values), -1, values).astype(np.intp))


def shares_stamps(series: Series) -> bool:
    """Tell whether most readings share their stamp, though the stamps are too far apart to be merely coarse."""
    times = series.times[~np.isnan(series.values)]
    return usual_step(times) > 60 and 3 * int(np.count_nonzero(np.diff(times) == 0)) > len(times)
