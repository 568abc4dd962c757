"""The time grid: intervals of one length, and each series' value in them."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.readings import Series
from edgeopt.data.time.zones import DAY, first_showing, offsets

_MONDAY = 4 * DAY  # 1970 began on a Thursday
_ROUNDING = (
    5e-7  # seconds. Unix time as a float is no finer, and 0.3 s must lie in the interval from 3 × 0.1 s
)


@dataclass(frozen=True)
class Grid:
    """Numbered intervals that start on the zone's hour and day, and weeks on Monday.

    Intervals of over an hour follow the clock, so the day on which summer time starts has 23 hours.
    """

    every: float
    zone: str = "UTC"

    def starts(self, numbers: Array) -> Array:
        clock = numbers * self.every + (_MONDAY if self.every % (7 * DAY) == 0 else 0)
        if self.every > 3600 and (DAY % self.every == 0 or self.every % DAY == 0):
            return first_showing(clock, self.zone)
        return clock - offsets(np.array([1.7e9]), self.zone)[0] % 3600

    def numbers(self, times: Array) -> Array:
        """Return the number of the interval that holds each time."""
        times = times + _ROUNDING
        numbers = np.floor((times - self.starts(np.zeros(1))[0]) / self.every)
        for _ in range(24):  # the zone's offset was another in 1970
            move = (self.starts(numbers + 1) <= times) * 1.0 - (self.starts(numbers) > times)
            if not move.any():
                break
            numbers += move
        return numbers


def on_grid(series: Series, edges: Array, hold: float | None) -> Array:
    """Return the series' value in each interval between the edges: the mean of its readings, or its last label."""
    known = ~np.isnan(series.values)
    times, values = series.times[known], series.values[known]
    bounds = np.searchsorted(times, edges - _ROUNDING)
    counts = np.diff(bounds)
    full = counts > 0
    result = np.full(len(counts), np.nan)
    if series.labels is not None:
        result[full] = values[bounds[1:][full] - 1]
    elif full.any():
        with np.errstate(over="ignore", invalid="ignore"):
            result[full] = np.add.reduceat(values[: bounds[-1]], bounds[:-1][full]) / counts[full]
    result[~full] = held(series, edges[:-1][~full], hold)
    return result


def held(series: Series, times: Array, hold: float | None) -> Array:
    """Return the series' last reading at each time, or NaN if that is older than `hold`.

    In a log of changes a value holds until the next reading, which may say that there is none.
    """
    hold = (np.inf if series.logs_changes else 0) if hold is None else hold
    counts = np.ones(len(series.times), bool) if series.logs_changes else ~np.isnan(series.values)
    if not hold or not counts.any():
        return np.full(len(times), np.nan)
    stamps, values = series.times[counts], series.values[counts]
    last = np.searchsorted(stamps, times, "right") - 1
    return np.where((last >= 0) & (times - stamps[last] <= hold), values[last], np.nan)


def usual_step(times: Array, share: float = 0.5) -> float:
    """Return the step between rising times that this share of them do not exceed, or 0 if there is none."""
    steps = np.diff(times)
    steps = steps[steps > 0]
    at = int((len(steps) - 1) * share)
    return round(float(np.partition(steps, at)[at]), 6) if len(steps) else 0.0
