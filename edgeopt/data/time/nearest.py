"""Look up a series at other times than its own."""

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.readings import Series

_LONE_GAP_S = 120.0  # assumed of a series with one reading


def usual_gap(times: Array) -> float:
    gaps = np.diff(times)
    return float(np.median(gaps[gaps > 0])) if (gaps > 0).any() else _LONE_GAP_S


def values_at(series: Series, times: Array, reach: float, hold: float | None) -> Array:
    """Return the nearest reading if it is within `reach`, or else the last one if it is no older than `hold`.

    Of two that are equally near, the earlier counts.
    """
    if hold is None:
        hold = np.inf if series.logs_changes else 0.0
    own = np.concatenate([[-np.inf], series.times, [np.inf]])
    values = np.concatenate([[np.nan], series.values, [np.nan]])
    last = np.searchsorted(own, times, "right") - 1
    age, wait = times - own[last], own[last + 1] - times
    takes_next = (wait < age) & (wait <= reach)
    return np.where(takes_next, values[last + 1], np.where(age <= max(reach, hold), values[last], np.nan))
