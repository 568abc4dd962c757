"""Put a log's rows in the order of time, without those whose time is wrong and those that are there twice."""

from collections.abc import Callable, Iterable

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask
from edgeopt.data.time.grid import usual_step
from edgeopt.data.time.zones import DAY, time_text

_YEAR = 365.25 * DAY
_CLOCK_STARTS = np.array([0, 315_532_800, 946_684_800])  # 1970, 1980 and 2000: where unset clocks start
_FEW = 3


def in_order(
    times: Array, columns: Iterable[Array], warn: Callable[[str], object], zone: str = "UTC"
) -> Index:
    """Return the rows to use, by rising time. `columns` are their values, which tell a repeated row."""

    def skip(rows: Index, wrong: Mask, why: str) -> Index:
        if count := int(wrong.sum()):
            first = time_text(round(times[rows[wrong][0]]), zone)
            warn(f"skipped {count:,} row{'s' * (count != 1)} {why}. The first is stamped {first}.")
        return rows[~wrong]

    rows = np.flatnonzero(~np.isnan(times))
    rows = skip(rows, is_stray(times[rows]), "years away from all others, as when a clock is not yet set")
    if len(rows) and -DAY < times[rows].min() < DAY and times[rows].max() < _YEAR:
        warn(
            "the log starts on 1 January 1970. If its clock was never set, or counts seconds from a start, "
            "its hours and dates mean nothing."
        )
    if (np.diff(times[rows]) > 0).all():
        return rows
    rows = rows[~_is_repeat(times[rows], [values[rows] for values in columns])]
    rows = skip(
        rows, _is_stuck(times[rows]), "with the stamp of an earlier row, as when a clock stands still"
    )
    rows = skip(rows, _is_stale(times[rows]), "written after a restart, before the clock was set again")
    if (again := _hour_again(times[rows])) is not None and zone == "UTC":
        warn(
            f"the clock goes back an hour at {time_text(again).removesuffix('Z')}. "
            'If the stamps are local time, set time.zone, such as "Europe/Berlin".'
        )
    return rows[np.argsort(times[rows], kind="stable")]


def is_stray(times: Array) -> Mask:
    """Mark the stretches that lie years from the rest, and either start as an unset clock does or are few."""
    stray = np.zeros(len(times), bool)
    if not len(times) or times.max() - times.min() < 2 * _YEAR:
        return stray
    ordered = np.sort(times)
    breaks = np.flatnonzero(np.diff(ordered) > max(2 * _YEAR, 20 * usual_step(ordered))) + 1
    stretches = np.split(ordered, breaks)
    for own in stretches:
        unset = own is not stretches[-1] and (np.abs(own[0] - _CLOCK_STARTS) < 31 * DAY).any()
        if (unset and own[-1] - own[0] < _YEAR) or (len(own) <= _FEW and 10 * len(own) < len(times)):
            stray |= (times >= own[0]) & (times <= own[-1])
    return stray if not stray.all() else ~stray


def _is_repeat(times: Array, columns: list[Array]) -> Mask:
    """Mark each row that has the time and the values of an earlier one.

    Stamps that are coarser than the readings are shared by rows that differ, so equal rows there are no repeats.
    """
    order = np.argsort(times, kind="stable")
    same = np.diff(times[order]) == 0
    shared = order[np.append(same, False) | np.append(False, same)]
    repeat = np.zeros(len(times), bool)
    if not len(shared):
        return repeat
    keys = [*(np.nan_to_num(values[shared], nan=np.inf) for values in columns), times[shared]]
    ranks = np.lexsort(keys)
    equal = np.logical_and.reduce([key[ranks][1:] == key[ranks][:-1] for key in keys])
    differing = np.count_nonzero(same) - np.count_nonzero(equal)
    repeat[shared[ranks][1:][equal]] = differing < 0.25 * np.count_nonzero(~same) + _FEW
    return repeat


def _is_stuck(times: Array) -> Mask:
    """Mark all but the first of three or more rows in a run with one stamp, if shared stamps are rare."""
    starts = np.flatnonzero(np.append(True, np.diff(times) != 0))
    lengths = np.diff(np.append(starts, len(times)))
    stuck = np.repeat((lengths >= _FEW) & (np.mean(lengths > 1) < 0.1), lengths)
    stuck[starts] &= np.append(False, np.diff(times[starts]) < 0)  # after a step back, the first is wrong too
    return stuck


def _is_stale(times: Array) -> Mask:
    """Mark the rows of a machine that woke with the time that it last saved, up to the hour before it stopped.

    Its clock steps back among rows that exist, and within an hour leaps over the time that it was off.
    Such rows hold later readings than their stamps say.
    """
    stale, steps = np.zeros(len(times), bool), np.diff(times)
    back = np.flatnonzero(steps < 0)
    if len(back) > max(_FEW, len(times) / 100):
        return stale  # the rows are in no order
    step = usual_step(times)
    leaps = np.flatnonzero(steps > 5 * step)
    for stop in back[steps[back] >= -3600 - step].tolist():
        if (at := np.searchsorted(leaps, stop)) == len(leaps):
            break
        run = times[stop + 1 : leaps[at] + 1]
        before = times[max(0, stop - int(3600 / step) - 2) : stop + 1]
        fills_a_gap = np.abs(before - run[0]).min() > 0.6 * step
        if run.max() - run[0] < 3000 and times[leaps[at] + 1] > times[stop] + 5 * step and not fills_a_gap:
            stale[stop + 1 : leaps[at] + 1] = True
    return stale


def _hour_again(times: Array) -> float | None:
    """Return the time at which the clock goes back an hour on a Sunday's first hours, as summer time ends."""
    steps, after = np.diff(times), times[1:]
    step = usual_step(times)
    if step > 3600 or np.count_nonzero(steps <= 0) > max(_FEW, len(times) / 100):
        return None
    found = (
        (steps <= 0) & (np.abs(steps - step + 3600) <= step / 2) & ((after - 3 * DAY) % (7 * DAY) < 4 * 3600)
    )
    return float(round(after[found][0])) if found.any() else None
