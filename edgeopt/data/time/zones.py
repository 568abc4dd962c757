"""Time zones for whole arrays: from Unix seconds to the local clock, and back.

A clock reading is held as the seconds since the clock showed 1970-01-01 00:00.
"""

import math
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise

import numpy as np

from edgeopt.core.arrays import Array, Mask, distinct
from edgeopt.errors import InputError

DAY = 86_400
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FIXED = re.compile(r"(?:UTC|GMT)?([-+])([01]?[0-9])(?::?([0-5][0-9]))?")


def find_zone(name: str) -> tzinfo:
    if name.upper() in ("UTC", "Z"):
        return UTC
    if fixed := _FIXED.fullmatch(name):
        return timezone(int(fixed[1] + "1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0)))
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f'time.zone: this machine knows no zone "{name}". Give a name such as "Europe/Berlin" or an '
            'offset such as "+01:00". If the name is right, install the package tzdata.'
        ) from None


def offsets(times: Array, zone: str) -> Array:
    """Return how far the zone's clock is ahead of UTC at each time."""
    changes, values = _changes(times, find_zone(zone))
    return values[np.searchsorted(changes, times, "right")]


def first_showing(clock: Array, zone: str) -> Array:
    """Return when the zone's clock first shows each reading, or jumps over it."""
    changes, values = _changes(clock, find_zone(zone))
    period = np.searchsorted(changes + values[:-1], clock, "right")
    return np.maximum(clock - values[period], np.append(-np.inf, changes)[period])


def from_clock(clock: Array, zone: str) -> Array:
    """Return the Unix seconds of a log's clock readings, which are in the order of its rows.

    The order tells apart the two passes through the hour that repeats when summer time ends.
    A reading in the hour that is left out when it starts gives NaN.
    """
    changes, values = _changes(clock, find_zone(zone))
    if not len(changes):
        return clock - values[0]
    first = np.searchsorted(changes + values[:-1], clock, "right")  # the first period that is not yet over
    last = np.searchsorted(changes + values[1:], clock, "right")  # the last one that has begun
    times, late, never = clock - values[first], values[last], first > last
    midnight = never & (clock % DAY == 0)  # a bare date, in a zone that changes at midnight
    times[never] = np.nan
    times[midnight] = (clock - late)[midnight]
    twice = np.flatnonzero(first < last)
    if len(twice):
        known = clock[~np.isnan(clock)]
        steps = np.diff(known)
        way = -1 if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0) else 1
        rows_a_stamp = round(len(known) / (np.count_nonzero(steps) + 1))
        place = np.cumsum(~np.isnan(clock))[twice]
        apart = (np.diff(place) > 1) | (np.abs(np.diff(clock[twice])) > DAY)
        for run in np.split(twice, np.flatnonzero(apart) + 1):
            second = run[::way][_second_pass(clock[run[::way]], rows_a_stamp)]
            times[second] = clock[second] - late[second]
    return times


def _second_pass(clock: Array, rows_a_stamp: int) -> Mask:
    steps, places = np.diff(clock), np.arange(len(clock))
    if (steps < 0).any():
        return places > steps.argmin()
    # An hourly log never steps back, nor does one that was sorted by its stamps: each stamp is there twice.
    return places - np.searchsorted(clock, clock) >= rows_a_stamp


def _changes(near: Array, zone: tzinfo) -> tuple[Array, Array]:
    """Return when the offset changes around these times, and the offsets before, between and after."""

    def offset(time: int) -> float:
        return (
            (_EPOCH + timedelta(seconds=time)).astimezone(zone).utcoffset() or timedelta()
        ).total_seconds()

    if isinstance(zone, timezone) or np.isnan(near).all():
        return np.empty(0), np.array([offset(0)])
    days = distinct(np.floor(near[~np.isnan(near)] / DAY))
    probes = [int(day) * DAY for day in distinct(np.add.outer(days, [-1, 0, 1, 2]).ravel()).tolist()]
    changes, values = [], [offset(probes[0])]
    for low, high in pairwise(probes):
        if (after := offset(high)) != values[-1]:
            before, at = low, high
            while at - before > 1:
                middle = (before + at) // 2
                before, at = (before, middle) if offset(middle) == after else (middle, at)
            changes.append(at)
            values.append(after)
    return np.array(changes, float), np.array(values)


def time_texts(times: Array, zone: str = "UTC") -> list[str | None]:
    """Write times as ISO 8601, with the zone's offset. NaN gives None."""
    found = find_zone(zone)
    return [
        None
        if math.isnan(time)
        else (_EPOCH + timedelta(seconds=time)).astimezone(found).isoformat().replace("+00:00", "Z")
        for time in times.tolist()
    ]


def time_text(time: float, zone: str = "UTC") -> str:
    return time_texts(np.array([time], float), zone)[0] or ""
