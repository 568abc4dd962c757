"""Gather a log's readings, which come in any order, into series."""

from array import array
from collections import defaultdict
from dataclasses import replace

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import Mark, ReadOptions
from edgeopt.data.formats.long.log_stamps import LogStamps
from edgeopt.data.formats.long.names import Key, Names
from edgeopt.data.formats.long.values import Values
from edgeopt.data.limits import MAX_SERIES
from edgeopt.data.readings import Readings, Series
from edgeopt.data.source import NoRowsError, Source
from edgeopt.data.table.cells import Cells
from edgeopt.data.table.decimal_mark import Marks
from edgeopt.data.table.rules import ColumnRules
from edgeopt.data.table.sheet import Sheet
from edgeopt.data.table.units import strip_unit
from edgeopt.data.time.join import joined_groups
from edgeopt.errors import InputError

_WAITING_CELLS = 50_000


class _Gathered:
    """One series so far. Its cells stay compressed text until the whole log has shown its decimal mark."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells
        self.stamps = array("i")  # each reading's place among the log's stamps
        self.lines = array("q")
        self.waiting: list[str] = []

    def flush(self) -> None:
        if self.waiting:
            self.cells.add(self.lines, self.waiting)
            self.lines, self.waiting = array("q"), []


class Gatherer:
    def __init__(
        self, source: Source, options: ReadOptions, mark: Mark | None = None, separator: str = ""
    ) -> None:
        """`mark` is the format's decimal mark, if it has a fixed one."""
        self.source, self.options = source, options
        self.logs_changes = False
        self.overwrites = False  # of a series' readings with one time, the last counts
        self.stamps = LogStamps(source, options)
        self._mark, self._separator = mark or options.decimal, separator
        self._names, self._rules = Names(source, options), ColumnRules(options)
        self._series: dict[tuple[str, Key], _Gathered | None] = {}
        self._waiting = self._rows = self._line = 0

    def skip(self, line: int, fault: str) -> None:
        self._rows += 1
        self.stamps.damage.add(line, fault)

    def add(self, line: int, stamp: str, key: Key, cell: str, group: str = "") -> None:
        """`group` is the reading's value of data.split_by."""
        if line != self._line:
            self._rows, self._line = self._rows + 1, line
        try:
            series = self._series[group, key]
        except KeyError:
            series = self._series[group, key] = self._start(line, key)
        if series is None:
            return
        series.stamps.append(self.stamps.add(line, stamp))
        series.lines.append(line)
        series.waiting.append(cell)
        self._waiting += 1
        if self._waiting >= _WAITING_CELLS:
            self._flush()

    def _start(self, line: int, key: Key) -> _Gathered | None:
        if len(self._series) >= MAX_SERIES:
            raise InputError(
                f'{self.source.at(line)}: with "{key.spellings()[0][:80]}" there are more series than the limit '
                f"of {MAX_SERIES:,}. Export only those that you need, or check data.long."
            )
        if not self._names.may_be_used(key):
            return None
        title, missing = f'"{key.spellings()[0]}"', self._rules.missing(key.field)
        return _Gathered(Cells(self.source, title, missing, self._mark, "words"))

    def _flush(self) -> None:
        for series in filter(None, self._series.values()):
            series.flush()
        self._waiting = 0

    def result(self) -> Readings | Sheet:
        """Return the series; with data.split_by, a sheet of each group's joined rows."""
        self._flush()
        times = self.stamps.seconds()
        self.stamps.damage.settle(self._rows)
        if not self._series:
            raise NoRowsError(f"{self.source.path} has no rows of data. Export or copy it again.")
        marks = Marks([own.cells for own in self._series.values() if own], self._separator, self._mark)
        groups: dict[str, dict[Key, _Gathered | None]] = defaultdict(dict)
        for (group, key), series in self._series.items():
            groups[group][key] = series
        parts = {group: self._readings(own, times, marks) for group, own in groups.items()}
        return parts[""] if self.options.split_by is None else joined_groups(parts, self.options)

    def _readings(self, gathered: dict[Key, _Gathered | None], times: Array, marks: Marks) -> Readings:
        readings = Readings(self.source, {})
        for key, name in self._names.of(gathered).items():
            if name == key.spellings()[0] and name not in self._names.asked:
                readings.fields[name] = key.spellings()[-1]
            if (own := gathered[key]) is None:
                readings.left_out[name] = "not in data.features"
                continue
            strip_unit(own.cells)
            values = Values(self.source, name, self._rules.missing(name), marks.of(own.cells))
            for text in own.cells.texts():
                values.add(text.split("\n"))
            series = values.series(times[np.array(own.stamps)], self.options, self.logs_changes)
            if isinstance(series, str):
                readings.left_out[name] = series
            else:
                readings.series[name] = self._in_order(name, series)
        return readings

    def _in_order(self, name: str, series: Series) -> Series:
        """Sort by time, and drop the readings that have none or are given twice."""
        order = np.argsort(series.times, kind="stable")[: np.count_nonzero(~np.isnan(series.times))]
        times, values = series.times[order], series.values[order]
        same_time = times[1:] == times[:-1]
        same_value = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
        keep = np.ones(len(times), bool)
        keep[:-1] = ~(same_time & (same_value | self.overwrites))
        if np.count_nonzero(same_time & ~same_value) > max(3, len(times) / 4):
            self.source.warnings.append(
                f'{self.source.path}: "{name}" often has several readings with one time. If they come from '
                "several devices, name the column that tells these apart in data.split_by."
            )
        return replace(series, times=times[keep], values=values[keep])
