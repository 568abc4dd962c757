"""Apply a recipe to a log: the grid, lags, calendar and `ahead`. Fitting and predicting both come here."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import TimeOptions
from edgeopt.data.limits import MAX_GRID_ROWS, MAX_GRID_VALUES, MAX_LAGS
from edgeopt.data.readings import Readings, Series
from edgeopt.data.time.grid import Grid, held, on_grid, usual_step
from edgeopt.data.time.recipe import Recipe, lag_name
from edgeopt.data.time.spans import span_text
from edgeopt.data.time.zones import DAY, find_zone, offsets, time_text
from edgeopt.errors import InputError

# Each cycle's length, and a time at which it starts: midnight, a Monday, and New Year on average.
_CYCLES = {"hour": (DAY, 0), "weekday": (7 * DAY, 4 * DAY), "season": (365.2425 * DAY, 0)}


@dataclass(frozen=True)
class Frame:
    """A log's rows, complete or not. NaN is a missing value, and a label is its index in its series' labels."""

    times: Array  # each row's own: the start of its interval
    due: Array  # the time that it predicts for
    columns: dict[str, Array]  # each series at the row's time, the lags and the calendar
    targets: Array | None  # the target at the time that is due

    def after(self, start: float) -> "Frame":
        rows = slice(int(np.searchsorted(self.times, start, "right")), None)
        columns = {name: values[rows] for name, values in self.columns.items()}
        return Frame(
            self.times[rows], self.due[rows], columns, None if self.targets is None else self.targets[rows]
        )


def apply_recipe(
    recipe: Recipe,
    log: Readings,
    columns: Sequence[str],
    target: str | None = None,
    last: float | None = None,
) -> Frame:
    """Return the rows of a log. `columns` are the series that get lags.

    With no `every`, all series must have the same times, and each time gives a row.
    `last` is time.last, which lets a log that is too long for the grid lose its oldest rows.
    """
    check_spans(recipe)
    if recipe.every:
        times, due, values, targets = _gridded(recipe, recipe.every, log, columns, target, last)
    else:
        times, values = _as_logged(recipe, log, columns)
        due, targets = times, None if target is None else values[target]
    clock = times + offsets(times, recipe.zone) if recipe.calendar else times
    for part in recipe.calendar:
        length, start = _CYCLES[part]
        angle = 2 * np.pi * ((clock - start) % length) / length
        # Rounded, so that a sine that is 0 at every row is constant, and is not noise to be standardised.
        values[f"sin({part})"], values[f"cos({part})"] = np.sin(angle).round(12), np.cos(angle).round(12)
    return Frame(times, due, values, targets)


def check_spans(time: Recipe | TimeOptions) -> None:
    """Refuse what no log could satisfy."""
    find_zone(time.zone)
    lags = time.lags or ()
    if len(lags) > MAX_LAGS:
        raise InputError(
            f"features.lags: {len(lags):,} lags are more than the limit of {MAX_LAGS}. List fewer."
        )
    if time.every is not None and time.every < 0.001:
        raise InputError(f'time.every is "{span_text(time.every)}". Give at least "0.001s", or leave it out.')
    if 0 in lags:
        raise InputError("features.lags: a lag of 0 is the column itself. Take it out of the list.")
    spans = [("time.ahead", time.ahead), *(("features.lags", lag) for lag in lags)]
    for key, span in [*spans, ("time.every", time.every)]:
        if span and span > 36_525 * DAY:
            raise InputError(f'{key}: "{span_text(span)}" is more than the limit of 100 years. Give less.')
        if span and time.every and not divides(time.every, span):
            raise InputError(
                f'{key}: "{span_text(span)}" is not a whole number of intervals of "{span_text(time.every)}" '
                "(time.every). Change one of the two."
            )
    if isinstance(time, Recipe) and time.ahead and not time.every:
        raise InputError("time.ahead needs time.every. Set it.")


def divides(step: float, span: float) -> bool:
    return round(span * 1e6) % max(round(step * 1e6), 1) == 0


def _gridded(
    recipe: Recipe,
    every: float,
    log: Readings,
    columns: Sequence[str],
    target: str | None,
    last: float | None,
) -> tuple[Array, Array, dict[str, Array], Array | None]:
    grid, ahead = Grid(every, recipe.zone), round((recipe.ahead or 0) / every)
    ends = np.array([series.times[[0, -1]] for series in log.series.values() if len(series.times)])
    if not len(ends):
        raise InputError(f"{log.source.path} has no readings of the columns that are needed. Check the log.")
    first, newest = map(int, grid.numbers(np.array([ends.min(), ends.max()])))
    width = len(log.series) + len(recipe.features(columns)) - len(columns)
    most = min(MAX_GRID_ROWS, MAX_GRID_VALUES // width)
    if last and newest - first >= most:
        first = max(first, newest - int((2 * last + max(recipe.lags, default=0)) / every) - ahead - 1)
    count = newest - first + 1
    if count > most:
        since, until = (time_text(round(end), recipe.zone) for end in (ends.min(), ends.max()))
        wide = f" for {width:,} columns and lags" if most < MAX_GRID_ROWS else ""
        raise InputError(
            f'{log.source.path}: time.every = "{span_text(every)}" from {since} to {until} makes {count:,} rows, '
            f"more than the limit of {most:,}{wide}. Give a longer time.every, or a short time.last; or, if one "
            "of those two times is wrong, remove its rows."
        )
    numbers = np.arange(first, newest + 2, dtype=float)
    edges = grid.starts(numbers)
    values = {name: on_grid(series, edges, recipe.hold) for name, series in log.series.items()}
    steps = {lag: min(round(lag / every), count) for lag in recipe.lags}
    reach = max(steps.values(), default=0)
    for name in columns if steps else ():
        padded = np.concatenate([np.full(reach, np.nan), values[name]])  # all its lags are views of this
        values[name] = padded[reach:]
        values |= {lag_name(name, lag): padded[reach - step :][:count] for lag, step in steps.items()}
    targets = None
    if target is not None:
        targets = np.concatenate([values[target][ahead:], np.full(min(ahead, count), np.nan)])
    return edges[:-1], grid.starts(numbers[:-1] + ahead), values, targets


def _as_logged(recipe: Recipe, log: Readings, columns: Sequence[str]) -> tuple[Array, dict[str, Array]]:
    times = next(iter(log.series.values())).times
    if recipe.lags and (size := len(times) * len(recipe.features(columns))) > MAX_GRID_VALUES:
        raise InputError(
            f"{log.source.path}: its rows and their lags make {size:,} values, more than the limit of "
            f"{MAX_GRID_VALUES:,}. Set time.every, or use fewer lags or columns."
        )
    values = {
        name: np.where(np.isnan(series.values), held(series, times, recipe.hold), series.values)
        for name, series in log.series.items()
    }
    for lag in recipe.lags:
        values |= {lag_name(name, lag): _earlier(log.series[name], lag, recipe.hold) for name in columns}
    return times, values


def _earlier(series: Series, lag: float, hold: float | None) -> Array:
    """Return the reading nearest to `lag` before each row, since a logger's clock jitters.

    It must be within a tenth of the lag and under half the usual step, so it is never the row's own or a later one.
    """
    wanted, known = series.times - lag, ~np.isnan(series.values)
    times, values = series.times[known], series.values[known]
    if series.logs_changes or not len(times):
        return held(series, wanted, hold)
    after = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    before = np.maximum(after - 1, 0)
    nearest = np.where(np.abs(times[after] - wanted) < np.abs(times[before] - wanted), after, before)
    near = np.abs(times[nearest] - wanted) < min(lag / 10, usual_step(series.times) / 2)
    return np.where(near, values[nearest], held(series, wanted, hold))
