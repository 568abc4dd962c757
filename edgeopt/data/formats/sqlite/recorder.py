"""Home Assistant's recorder: the states of about ten days, and the hourly statistics of all time.

Each entity is read by itself through the recorder's own index, so the cost follows the rows that the job needs.
"""

from array import array
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import UTC, datetime
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.long.names import Key, Names
from edgeopt.data.formats.long.values import Values
from edgeopt.data.formats.sqlite.database import PAGE_ROWS, Database, check_progress
from edgeopt.data.limits import MAX_SERIES
from edgeopt.data.readings import Readings, Series
from edgeopt.data.source import Source
from edgeopt.data.table.header import fold
from edgeopt.data.table.rules import ColumnRules
from edgeopt.data.time.cover import choose_series, earliest_needed
from edgeopt.errors import InputError

HOUR = 3600.0
# For each table: the one that names its entities, that one's two columns, and its own column of times.
_TABLES = {
    "states": ("states_meta", "metadata_id", "entity_id", "last_updated_ts"),
    "statistics": ("statistics_meta", "id", "statistic_id", "start_ts"),
    "statistics_short_term": ("statistics_meta", "id", "statistic_id", "start_ts"),
}
_PERIODS = {"statistics": HOUR, "statistics_short_term": 300.0}
_PARTS = ("min", "max", "sum", "change")  # of an entity's statistics, which a job may name as ENTITY.PART
_RESTART_S = 600  # no state holds across a longer stop


def is_recorder(database: Database, options: ReadOptions) -> bool:
    tables = _TABLES if options.table is None else [options.table.casefold()]
    return any(_has(database, table) for table in tables)


def _has(database: Database, table: str) -> bool:
    if table not in _TABLES:
        return False
    meta, number, name, time = _TABLES[table]
    if not {table, meta} <= set(database.tables):
        return False
    return {"metadata_id", time} <= set(database.columns(table)) and {number, name} <= set(
        database.columns(meta)
    )


def read_recorder(source: Source, database: Database, options: ReadOptions) -> Readings:
    if options.split_by is not None:
        raise InputError(
            f"{source.path} is Home Assistant's recorder, which has no column for data.split_by."
        )
    return _Recorder(source, database, options).read()


class _History:
    """One of the recorder's tables of readings."""

    def __init__(self, database: Database, table: str, is_used: bool) -> None:
        meta, number, name, self._time = _TABLES[table]
        self._database, self._table = database, table
        self.ids: dict[str, int] = {}
        if is_used and _has(database, table):
            query = (
                f"SELECT {name}, {number} FROM {meta} WHERE typeof({name}) = 'text' LIMIT {MAX_SERIES + 1}"
            )
            self.ids = dict(database.rows(query))
        if len(self.ids) > MAX_SERIES:
            raise InputError(
                f"{database.path} has more entities than the limit of {MAX_SERIES:,}. "
                "Export the history of those that you need."
            )

    @cached_property
    def fields(self) -> list[str]:
        known = ["state"] if self._table == "states" else ["mean", "state", "sum", "min", "max"]
        return [name for name in known if name in self._database.columns(self._table)]

    @cached_property
    def _indexed(self) -> str:
        """Return the table; or a temporary copy with the index, if a tool has exported it without."""
        database, table, columns = self._database, self._table, ["metadata_id", self._time, *self.fields]
        if database.has_index(table, columns[:2]):
            return table
        database.rows(f"CREATE TABLE temp.own_{table} ({', '.join(columns)})")
        for page in database.pages(table, columns, PAGE_ROWS):
            database.insert(f"temp.own_{table}", page)
        database.rows(f"CREATE INDEX temp.by_entity_{table} ON own_{table} (metadata_id, {self._time})")
        return f"own_{table}"

    def _edge(self, entity: str, edge: str, before: float = 1e300) -> float | None:
        query = (
            f"SELECT {edge}({self._time}) FROM {self._indexed} WHERE metadata_id = ? AND {self._time} <= ?"
        )
        return self._database.rows(query, self.ids[entity], before)[0][0]

    def span(self, entity: str) -> tuple[float, float] | None:
        if entity not in self.ids:
            return None
        first, last = self._edge(entity, "min"), self._edge(entity, "max")
        return None if first is None or last is None else (first, last)

    def pages(self, entity: str, start: float | None) -> Iterator[list[Any]]:
        """Yield rows of the time, the row's number and the fields, from the last one at or before `start`."""
        if not (span := self.span(entity)):
            return
        time = self._time
        query = (
            f"SELECT {', '.join([time, 'rowid', *self.fields])} FROM {self._indexed} WHERE metadata_id = ?1 "
            f"AND {time} BETWEEN ?2 AND ?4 AND ({time} > ?2 OR rowid > ?3) ORDER BY {time}, rowid LIMIT {PAGE_ROWS}"
        )
        after = (start and self._edge(entity, "max", start)) or span[0], -(2**63)
        ends: set[object] = set()
        while page := self._database.rows(query, self.ids[entity], *after, span[1]):
            check_progress(ends, after := page[-1][:2])
            yield page


class _Recorder:
    def __init__(self, source: Source, database: Database, options: ReadOptions) -> None:
        self._source, self._database, self._options = source, database, options
        self._rules, self._table = ColumnRules(options), options.table and options.table.casefold()
        summaries = self._table if self._table in _PERIODS else "statistics"
        self._states = _History(database, "states", self._table in (None, "states"))
        self._statistics = _History(database, summaries, self._table != "states")
        self._period = _PERIODS[summaries]
        entities = dict.fromkeys([*self._states.ids, *self._statistics.ids])
        asked = set(map(fold, [*options.named, options.rows_at or ""]))
        parts = ((f"{entity}.{part}", entity, part) for entity in self._statistics.ids for part in _PARTS)
        self._parts = {
            name: (entity, part)
            for name, entity, part in parts
            if name not in entities and fold(self._rules.renamed(name)) in asked
        }
        names = Names(source, options).of([Key(entity) for entity in sorted([*entities, *self._parts])])
        self._entities = {name: key.field for key, name in names.items()}
        named = (options.target, options.rows_at, *options.named)
        self._named = [self._entities[name] for name in named if name in self._entities]

    def read(self) -> Readings:
        by_statistics = self._takes_statistics()
        start = self._start()
        load = self._from_statistics if by_statistics else self._from_states
        loaders: dict[str, Callable[[], Series | str]] = {
            name: partial(load, name, start) for name in self._entities
        }
        return choose_series(self._source, loaders, self._options, fussy=True)

    def _takes_statistics(self) -> bool:
        """Take the statistics if the job needs them, or goes by whole hours and they reach much further back."""
        if self._table or not self._named:
            return self._table in _PERIODS
        states = [self._states.span(entity) for entity in self._named]
        statistics = [self._statistics_span(entity) for entity in self._named]
        if any(own is None and summed for own, summed in zip(states, statistics, strict=True)):
            return True
        time, recent, whole = self._options.time, states[0], statistics[0]
        step = time and (time.every or time.ahead)
        if not time or not step or step % HOUR or any(lag % HOUR for lag in time.lags or ()):
            return False
        if not recent or not whole or not all(statistics):
            return False
        return min(recent[1] - whole[0], time.last or np.inf) > max(2 * (recent[1] - recent[0]), 24 * HOUR)

    def _statistics_span(self, entity: str) -> tuple[float, float] | None:
        return self._statistics.span(self._parts[entity][0] if entity in self._parts else entity)

    def _start(self) -> float | None:
        spans = (
            span(entity) for entity in self._named[:1] for span in (self._states.span, self._statistics_span)
        )
        ends = [span[1] for span in spans if span]
        return earliest_needed(max(ends), self._options) if ends else None

    def _from_states(self, name: str, start: float | None) -> Series | str:
        times, values = array("d"), Values(self._source, name, self._rules.missing(name))
        for page in self._states.pages(self._entities[name], start):
            times.extend([row[0] for row in page])
            values.add(["" if row[-1] is None else str(row[-1]) for row in page])
        if not times:
            return "has no states"
        series = values.series(np.array(times), self._options, logs_changes=True)
        if isinstance(series, str):
            return series
        stops = self._stops[self._stops > series.times[0]]
        places = np.searchsorted(series.times, stops, "right")
        return replace(
            series,
            times=np.insert(series.times, places, stops),
            values=np.insert(series.values, places, np.nan),
        )

    @cached_property
    def _stops(self) -> Array:
        """The times at which Home Assistant stopped for longer than a restart takes."""
        database = self._database
        if "recorder_runs" not in database.tables or not {"start", "end"} <= set(
            database.columns("recorder_runs")
        ):
            return np.empty(0)
        runs = database.rows('SELECT start, "end" FROM recorder_runs ORDER BY start')
        pauses = ((_seconds(run[1]), _seconds(following[0])) for run, following in pairwise(runs))
        return np.sort([end for end, start in pauses if start - end > _RESTART_S])

    def _from_statistics(self, name: str, start: float | None) -> Series | str:
        """Return a value for each period: from the statistics, and after their end from the states."""
        entity, part = self._parts.get(self._entities[name], (self._entities[name], ""))
        if entity not in self._statistics.ids:
            if self._entities[name] not in self._named:
                return 'has no long-term statistics; data.table = "states" would use its recent states'
            return self._from_states(name, start)
        try:
            pages = [np.array(page, float) for page in self._statistics.pages(entity, start)]
        except ValueError:
            return "has statistics that are not numbers"
        if not pages:
            return "has no statistics"
        rows = np.concatenate(pages)
        times, fields = rows[:, 0].copy(), dict(zip(self._statistics.fields, rows.T[2:], strict=True))
        filled = {field: values for field, values in fields.items() if not np.isnan(values).all()}
        field = part or next(iter(filled), "")
        if (values := filled.get("sum" if field == "change" else field)) is None:
            return "has no such statistics"
        if field == "change":
            values = np.append(np.nan, np.where(np.diff(times) == self._period, np.diff(values), np.nan))
        elif not part and field != "sum":
            after = times[-1] + self._period
            recent = self._from_states(name, after)
            if isinstance(recent, Series) and recent.labels is None:
                more = _by_period(recent, after, self._period, as_meter=field == "state")
                times, values = np.append(times, more[0]), np.append(values, more[1])
        return Series(times, self._rules.blanked(name, np.where(np.isfinite(values), values, np.nan)))


def _by_period(series: Series, start: float, period: float, as_meter: bool) -> tuple[Array, Array]:
    """Sum up states as Home Assistant does: a meter's last value, and otherwise the mean over time."""
    first = max(start, series.times[0] // period * period)
    # A state that a wrong clock has put far into the future must not take the memory.
    starts = np.arange(first, min(series.times[-1], first + 100_000 * period) + 1e-3, period)
    cuts = np.sort(np.append(series.times[series.times > first], starts))
    held = np.searchsorted(series.times, cuts, "right") - 1
    values = np.where(held < 0, np.nan, series.values[held])
    if as_meter or not len(starts):
        return starts, values[np.searchsorted(cuts, starts + period) - 1]
    known = ~np.isnan(values)
    places = np.searchsorted(starts, cuts, "right") - 1
    lengths = np.diff(cuts, append=cuts[-1] + 1e-3) * known
    total, length = (
        np.bincount(places, own, len(starts)) for own in (np.nan_to_num(values) * lengths, lengths)
    )
    return starts, total / np.where(length > 0, length, np.nan)


def _seconds(text: object) -> float:
    try:
        return datetime.fromisoformat(str(text)).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return np.nan
