"""Choose what a forecast leaves open: `every`, `lags`, `calendar` and `test`.

`measure` sees one log. `choose` sees only measures, so a fleet can make one choice from all its nodes' offers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from edgeopt.core.arrays import Array, Mask
from edgeopt.data.dataset import TimeOptions
from edgeopt.data.readings import Readings, Series
from edgeopt.data.time.apply import check_spans, divides
from edgeopt.data.time.grid import Grid, on_grid, usual_step
from edgeopt.data.time.spans import span_text
from edgeopt.data.time.zones import DAY
from edgeopt.errors import InputError

_HOUR, _WEEK, _YEAR = 3600, 7 * DAY, 365 * DAY
_ROUND_SPANS = (
    *(0.001, 0.01, 0.1, 0.5, 1, 2, 5, 10, 15, 30),
    *(60 * minutes for minutes in (1, 2, 5, 10, 15, 20, 30)),
    *(_HOUR * hours for hours in (1, 2, 3, 4, 6, 12)),
    *(DAY, _WEEK),
)
_FEW_ROWS, _MANY_ROWS = 200, 500_000
_ROWS_A_FEATURE, _HORIZONS_A_FEATURE, _MANY_FEATURES = 10, 3, 300
_CYCLES_FOR_A_LAG = 14


@dataclass(frozen=True)
class Measures:
    """One log in a few plain numbers: `asdict` gives JSON, and `Measures(**table)` reads it. Times are seconds."""

    first: float  # the time of the target's first reading
    newest: float  # and of its last
    readings: int
    cadence: float  # the usual step between them; 0 if there is none
    gaps: int = 0  # steps of more than 1.5 times that
    longest_gap: float = 0.0
    logs_changes: bool = False  # the target holds until its next reading, so a long step is no gap
    columns: int = 1  # the numeric series
    # With `ahead`:
    slowest: float = 0.0  # the longest cadence of any series that is no longer than `ahead`
    rows: int = 0  # complete rows with no lags, on the grid that this log alone would get
    with_recent: float = 1.0  # the share of those that also have the two intervals before
    with_cycle: float = 1.0  # and the interval a day (or a week) before the time predicted for


def measure(log: Readings, target: str | None, time: TimeOptions) -> Measures:
    own = log.series[target] if target in log.series and target else next(iter(log.series.values()))
    times = _read_at(own)
    if not len(times):
        raise InputError(
            f'{log.source.path} has no reading of "{target}". Check data.target and data.missing.'
        )
    cadence, steps = usual_step(times), np.diff(times)
    gaps = steps[:0] if own.logs_changes else steps[steps > 1.5 * cadence]
    ends = [series.times[-1] for series in log.series.values() if len(series.times)]
    measures = Measures(
        float(times[0]),
        float(max(ends) if own.logs_changes else times[-1]),
        len(times),
        cadence,
        len(gaps),
        float(gaps.max(initial=0)),
        own.logs_changes,
        sum(series.labels is None for series in log.series.values()),
    )
    if not time.ahead:
        return measures
    # Of readings at uneven times, the median step would leave half the intervals empty.
    sampled = (_read_at(series) for series in log.series.values() if not series.logs_changes)
    cadences = [usual_step(times, share) for times in sampled for share in (0.5, 0.8)]
    measures = replace(measures, slowest=max((c for c in cadences if 0.9 * c <= time.ahead), default=0.0))
    return _with_rows(measures, log, own, time, time.ahead)


def choose(time: TimeOptions, measures: Sequence[Measures]) -> TimeOptions:
    """Return the options with nothing left open. Only a job with `ahead` leaves anything open.

    A job that gives `lags` or `calendar` has chosen its features, and gets no others.
    """
    check_spans(time)
    if not time.ahead:
        return time
    every = time.every or _every(time, time.ahead, measures)
    if not time.every and time.hold is None and 0.9 * (cadence := _cadence(measures)) > every:
        raise InputError(
            f"The target is read about every {span_text(_rounded(cadence))}, which is too seldom for "
            f'time.ahead = "{span_text(time.ahead)}"{" and features.lags" if time.lags else ""}. '
            "Give a multiple of that step; or, if a value stands until the next one, set time.hold."
        )
    spans = sorted(_span(own, time) for own in measures)
    span = spans[len(spans) // 2]
    lags, calendar = time.lags or [], time.calendar or []
    if time.lags is None and time.calendar is None:
        # A cycle must have come round a few times, or its waves would stand in for a trend.
        cycles = (("hour", DAY, 3), ("weekday", _WEEK, 4), ("season", _YEAR, 2))
        calendar = [part for part, length, turns in cycles if 2 * every <= length <= span / turns]
        lags = _lags(time.ahead, every, spans[0], measures, 2 * len(calendar))
    test = time.test
    if test is None:
        fifth = min(max(span - time.ahead - max(lags, default=0), 0) / 5, _YEAR)
        unit = max(
            [every, *(unit for unit in (60, _HOUR, DAY) if 2 * unit <= fifth and divides(every, unit))]
        )
        test = round(max(fifth // unit, 1) * unit, 6)
    return replace(time, every=every, lags=lags, calendar=calendar, test=test)


def choices(asked: TimeOptions, chosen: TimeOptions) -> dict[str, str | list[str]]:
    """Return the job keys that `choose` filled in, as a job writes them: {"time.every": "1h", ...}."""
    keys: dict[str, str | list[str]] = {}
    if asked.every is None and chosen.every:
        keys["time.every"] = span_text(chosen.every)
    if asked.lags is None and asked.calendar is None and chosen.lags is not None:
        keys["features.lags"] = [span_text(lag) for lag in chosen.lags]
        keys["features.calendar"] = list(chosen.calendar or ())
    if asked.test is None and chosen.test:
        keys["time.test"] = span_text(chosen.test)
    return keys


def _read_at(series: Series) -> Array:
    return series.times[~np.isnan(series.values)]


def _span(measures: Measures, time: TimeOptions) -> float:
    return min(measures.newest - measures.first, time.last or math.inf)


def _cadence(measures: Sequence[Measures]) -> float:
    return max(0 if own.logs_changes else own.cadence for own in measures)


def _rounded(step: float) -> float:
    return next((span for span in _ROUND_SPANS if 0.9 * step <= span <= 1.1 * step), step)


def _every(time: TimeOptions, ahead: float, measures: Sequence[Measures]) -> float:
    """Return a round interval that divides `ahead` and the lags, and is long enough to hold a reading."""
    common = math.gcd(*(round(span * 1e6) for span in (ahead, *(time.lags or ())))) / 1e6
    span = max(_span(own, time) for own in measures)
    # A clock that runs a little slow still counts as keeping its round step.
    least = max(0.9 * _cadence(measures), *(0.9 * own.slowest for own in measures), span / _MANY_ROWS)
    fitting = [step for step in _ROUND_SPANS if step >= least and divides(step, common)] or [common]
    wanted = min(ahead / 6, _HOUR if ahead <= 2 * DAY else DAY, span / _FEW_ROWS)
    return float(max((step for step in fitting if step <= wanted), default=fitting[0]))


def _cycle_lag(ahead: float, every: float) -> float:
    """Return the lag that shows the time predicted for as it was a day earlier, or a week on a grid of days."""
    return round(-ahead % _cycle(every), 6) if divides(every, _cycle(every)) else 0


def _cycle(every: float) -> float:
    return DAY if every < DAY else _WEEK


def _lags(ahead: float, every: float, span: float, measures: Sequence[Measures], waves: int) -> list[float]:
    """Return the lags that leave each log most of its rows, as far as there are rows to fit their weights."""
    recent = min(own.with_recent for own in measures) >= 0.5
    has_cycles = span >= _CYCLES_FOR_A_LAG * _cycle(every) and min(own.with_cycle for own in measures) >= 0.5
    cycle = _cycle_lag(ahead, every) if has_cycles else 0
    wanted = dict.fromkeys([every * recent, cycle, round(2 * every, 6) * recent])
    rows = sum(min(own.rows, (own.newest - own.first) / every + 1) for own in measures)
    # Rows that are closer together than `ahead` tell much the same.
    most = min(rows / _ROWS_A_FEATURE, rows * every / ahead / _HORIZONS_A_FEATURE, _MANY_FEATURES) - waves
    room = int(most // max(1, *(own.columns for own in measures))) - 1
    return sorted([lag for lag in wanted if 0 < lag <= span / 5][: max(room, 0)])


def _with_rows(
    measures: Measures, log: Readings, target: Series, time: TimeOptions, ahead: float
) -> Measures:
    """Count the complete rows, and how many of them each kind of lag would keep."""
    every = time.every or _every(time, ahead, [measures])
    grid = Grid(every, time.zone)
    first, newest = grid.numbers(np.array([measures.newest - _span(measures, time), measures.newest]))
    edges = grid.starts(np.arange(max(first, newest - _MANY_ROWS), newest + 2))
    complete = has_target = ~np.isnan(on_grid(target, edges, time.hold))
    for series in log.series.values():
        has = ~np.isnan(on_grid(series, edges, time.hold))
        if 2 * np.count_nonzero(has & has_target) >= np.count_nonzero(has_target):  # others get left out
            complete = complete & has

    def before(has: Mask, span: float) -> Mask:
        steps = min(round(span / every), len(has))
        return np.concatenate([np.zeros(steps, bool), has[: len(has) - steps]])

    rows = complete & before(has_target[::-1], ahead)[::-1]
    recent = rows & before(complete, every) & before(complete, 2 * every)
    count, with_recent = int(rows.sum()), int(recent.sum())
    cycle = (recent if 2 * with_recent >= count else rows) & before(complete, _cycle_lag(ahead, every))
    shares = (round(kept / max(count, 1), 3) for kept in (with_recent, int(cycle.sum())))
    return replace(measures, rows=count, with_recent=next(shares), with_cycle=next(shares))
