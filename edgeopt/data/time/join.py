"""Join series by time without a grid: a row for each reading of the target."""

from collections.abc import Mapping, Sequence

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import ReadOptions
from edgeopt.data.limits import MAX_JOINED_CELLS
from edgeopt.data.readings import Readings, Series
from edgeopt.data.table.rules import without_rules
from edgeopt.data.table.sheet import Sheet, chunk_rows
from edgeopt.data.time.cover import chosen
from edgeopt.data.time.nearest import usual_gap, values_at
from edgeopt.errors import InputError

_Columns = Mapping[str, Series]  # all with the same times


def for_job(readings: Readings, options: ReadOptions) -> Sheet | Readings:
    """Return the series that the job uses: as they are for a grid, and otherwise joined."""
    readings = chosen(readings, options)
    if options.time and (options.time.every or options.time.ahead):
        return readings
    sheet = Sheet(readings.source, without_rules(options), list(readings.series))
    sheet.aside = dict(readings.left_out)
    columns = list(join(readings, options).values())
    _add(sheet, columns)
    sheet.times = columns[0].times
    sheet.logs_changes = all(own.logs_changes for own in readings.series.values())
    return sheet


def joined_groups(groups: Mapping[str, Readings], options: ReadOptions) -> Sheet:
    """Join each group by itself, into one sheet that also has the column data.split_by."""
    paced = {name: own for name, own in groups.items() if options.target in own.series} or groups
    parts = {group: chosen(own, options) for group, own in paced.items()}
    names = list(dict.fromkeys(name for own in parts.values() for name in own.series))
    first = next(iter(parts.values()))
    sheet = Sheet(first.source, without_rules(options), [*names, options.split_by or ""])
    sheet.aside = {
        name: why for own in parts.values() for name, why in own.left_out.items() if name not in names
    }
    sheet.aside |= {f"{options.split_by} {name}": "has no target" for name in groups if name not in parts}
    stamps = []
    for group, own in parts.items():
        columns = join(own, options)
        stamps.append(times := next(iter(columns.values())).times)
        absent, label = (
            Series(times, np.full(len(times), np.nan)),
            Series(times, np.zeros(len(times)), [group]),
        )
        _add(sheet, [*(columns.get(name, absent) for name in names), label])
    sheet.times = np.concatenate(stamps)
    return sheet


def join(readings: Readings, options: ReadOptions) -> _Columns:
    """Return every series at the times of the target's readings."""
    pace = readings.series[_pace(readings, options)]
    if len(pace.times) * len(readings.series) > MAX_JOINED_CELLS:
        raise InputError(
            f"{readings.source.path}: {len(pace.times):,} readings joined with {len(readings.series):,} series "
            f"are more than the limit of {MAX_JOINED_CELLS:,} values. Set time.every, or data.features."
        )
    reach = usual_gap(pace.times) / 2
    hold = options.time.hold if options.time else None
    return {
        name: own if own is pace else Series(pace.times, values_at(own, pace.times, reach, hold), own.labels)
        for name, own in readings.series.items()
    }


def _pace(readings: Readings, options: ReadOptions) -> str:
    """Name the series whose readings give the rows. Without the target, it is the one that leaves fewest gaps."""
    for name in (options.target, options.rows_at):
        if name in readings.series:
            return name
    holds = all(own.logs_changes for own in readings.series.values())
    return (max if holds else min)(readings.series, key=lambda name: len(readings.series[name].times))


def _add(sheet: Sheet, columns: Sequence[Series]) -> None:
    step = 4 * chunk_rows(len(columns))
    for start in range(0, len(columns[0].times), step):
        chunk = [_cells(own.values[start : start + step], own.labels) for own in columns]
        sheet.add_rows(range(sheet.size + 1, sheet.size + 1 + len(chunk[0])), chunk)


def _cells(values: Array, labels: Sequence[str] | None) -> Array | list[str]:
    if labels is None:
        return values
    return ["" if code < 0 else labels[code] for code in np.nan_to_num(values, nan=-1).astype(int).tolist()]
