"""Long tables: a column names each row's series, and another holds its value.

Home Assistant's export and InfluxDB's CSV are such tables. One is taken for long only if data.long says so, or if
it lacks a column that the job names, so a table that can be read as it stands always is.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.long.gather import Gatherer
from edgeopt.data.formats.long.log_stamps import TIME_NAMES, joined_stamp, looks_like_stamp
from edgeopt.data.formats.long.names import Key
from edgeopt.data.source import Source
from edgeopt.data.table.header import fold
from edgeopt.data.table.numbers import is_number
from edgeopt.data.table.rules import ColumnRules
from edgeopt.errors import InputError, suggest

# As `fold` spells them, the likeliest first.
_NAMES = (
    *("entityid", "statisticid", "field", "parameter", "variable", "metric", "quantity", "measurement"),
    *("reading", "name", "key", "item", "series", "sensor", "sensorname", "tagname", "tag", "channel"),
    *("type", "topic", "sensorid"),
)
_VALUES = ("value", "state", "val", "payload", "reading", "measurement")
_DEVICES = (
    *("measurement", "topic", "device", "deviceid", "devicename", "node", "nodeid", "host", "location"),
    *("locationid", "station", "stationid", "site", "room", "sensor", "sensorid", "mac", "tags"),
)
_NOT_TAGS = ("", "result", "table", "_start", "_stop")  # of InfluxDB
SAMPLE_ROWS = 200

Row = tuple[int, Sequence[str]]


@dataclass(frozen=True)
class Shape:
    """The positions of a long table's columns."""

    name: int
    value: int
    time: Sequence[int]
    devices: Sequence[int]  # those that tell apart the series of one name
    group: int | None  # data.split_by
    logs_changes: bool


def long_columns(names: Sequence[str], options: ReadOptions) -> tuple[int, int] | None:
    """Return the columns of the name and the value, if the header shows the table to be long."""
    folded = list(map(fold, names))
    if options.long:
        name, value = map(fold, options.long)
        return (folded.index(name), folded.index(value)) if {name, value} <= set(folded) else None
    if has_columns(names, options):
        return None
    for value in (value for value in _VALUES if value in folded):
        for name in (name for name in _NAMES if name in folded and name != value):
            return folded.index(name), folded.index(value)
    return None


def has_columns(names: Sequence[str], options: ReadOptions) -> bool:
    """Tell whether the table is wide. One that has the target is, whatever else it lacks."""
    renamed = ColumnRules(options).renamed
    present = {fold(renamed(name)) for name in names}
    return fold(options.target) in present if options.target else set(map(fold, options.named)) <= present


def no_long_columns(source: Source, names: Iterable[str], options: ReadOptions) -> InputError:
    names = list(names)
    absent = next((name for name in options.long or () if fold(name) not in map(fold, names)), "")
    return InputError(f'{source.path} has no column "{absent}" (data.long). {suggest(absent, names)}')


def shape_of(
    source: Source,
    names: Sequence[str],
    columns: tuple[int, int],
    sample: Sequence[Row],
    options: ReadOptions,
) -> Shape:
    folded = list(map(fold, names))

    def find(name: str, key: str) -> int:
        if fold(name) not in folded:
            raise InputError(f'{source.path} has no column "{name}" ({key}). {suggest(name, names)}')
        return folded.index(fold(name))

    others = [at for at in range(len(names)) if at not in columns]
    if options.time and options.time.column:
        time = [find(name, "time.column") for name in options.time.column]
    elif not (time := time_columns(names, others, sample)):
        raise InputError(
            f"{source.path} has a row for each reading, but no column of times by which to join them. "
            "Name it in time.column."
        )
    group = None if options.split_by is None else find(options.split_by, "data.split_by")
    others = [at for at in others if at not in time and at != group]
    if names[columns[0]] == "_field":
        devices = [at for at in others if names[at] not in _NOT_TAGS]
    else:
        devices = [at for at in others if folded[at] in _DEVICES]
    logs_changes = (folded[columns[0]], folded[columns[1]]) == ("entityid", "state")
    return Shape(*columns, time, devices, group, logs_changes)


def time_columns(names: Sequence[str], among: Sequence[int], sample: Sequence[Row]) -> list[int]:
    """Return the column of stamps, or those of a date and a time, or of each part."""
    cells = {at: [row[at].strip() for _, row in sample if at < len(row)] for at in among}
    stamped = [at for at in among if sum(map(looks_like_stamp, cells[at])) > len(sample) / 2]
    clocks = [at for at in stamped if re.match(r"\d\d?:", cells[at][len(cells[at]) // 2])]
    ranks = {name: rank for rank, name in enumerate(TIME_NAMES)}
    dates = sorted(set(stamped) - set(clocks), key=lambda at: (ranks.get(fold(names[at]), len(ranks)), at))
    if dates:
        has_clock = any(":" in cell or is_number(cell) for cell in cells[dates[0]])
        return dates[:1] if has_clock else dates[:1] + clocks[:1]
    folded = {fold(names[at]): at for at in among}
    parts = [folded[part] for part in ("year", "month", "day", "hour", "minute", "second") if part in folded]
    return clocks[:1] or (parts if len(parts) > 2 else [folded[n] for n in TIME_NAMES if n in folded][:1])


def gather_table(
    gatherer: Gatherer, names: Sequence[str], columns: tuple[int, int], rows: Iterable[Row]
) -> None:
    rows = iter(rows)
    if not (sample := list(islice(rows, SAMPLE_ROWS))):
        return
    shape = shape_of(gatherer.source, names, columns, sample, gatherer.options)
    gatherer.logs_changes = shape.logs_changes
    needed = 1 + max(shape.name, shape.value, *shape.time, *shape.devices, shape.group or 0)
    keys: dict[tuple[str, ...], Key] = {}
    # Home Assistant writes a climate entity's attributes as more fields, with or without names.
    widest = None if shape.logs_changes and needed == 3 and names[2] == "last_changed" else len(names)
    for line, row in chain(sample, rows):
        if len(row) < needed or not row[shape.name] or (widest and any(map(str.strip, row[widest:]))):
            gatherer.skip(line, "this is not one whole reading")
            continue
        parts = (row[shape.name], *[row[at] for at in shape.devices])
        if (key := keys.get(parts)) is None:
            key = keys[parts] = Key(parts[0].strip(), "/".join(filter(None, map(str.strip, parts[1:]))))
        stamp = row[shape.time[0]] if len(shape.time) == 1 else joined_stamp([row[at] for at in shape.time])
        gatherer.add(line, stamp, key, row[shape.value], "" if shape.group is None else row[shape.group])
