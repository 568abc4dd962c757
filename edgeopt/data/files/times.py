"""The times by which files are put in order. A table need have none, so nothing here is an error."""

import math
from dataclasses import replace

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import ReadOptions, TimeOptions
from edgeopt.data.files.recent import Newest
from edgeopt.data.readings import Readings
from edgeopt.data.table.header import fold
from edgeopt.data.table.sheet import Sheet
from edgeopt.data.time.clock import is_stray
from edgeopt.data.time.columns import row_times
from edgeopt.errors import InputError


def times_of(sheet: Sheet, options: ReadOptions) -> Array | None:
    """Return each row's time. Where day and month cannot be told apart, either will do to find the copies."""
    time = options.time or TimeOptions()
    for order in dict.fromkeys([time.order, time.order or "dmy"]):
        try:
            times = row_times(sheet, replace(time, order=order)).stamps.times
        except InputError:
            continue
        return times if 2 * np.count_nonzero(~np.isnan(times)) > len(times) else None
    return None


def newest_of(
    file: Sheet | Readings, options: ReadOptions, order: str | None
) -> tuple[Newest | None, str | None]:
    """Return a file's latest times if they are sure, and the order of day and month, for the next file."""
    target = options.target or ""
    if isinstance(file, Readings):
        logs = {fold(name): own.times[~np.isnan(own.values)] for name, own in file.series.items()}
        times, of_target = np.concatenate([np.zeros(0), *logs.values()]), logs.get(fold(target), np.zeros(0))
    else:
        try:
            stamps = row_times(file, options.time or TimeOptions(), order).stamps
        except InputError:
            return None, order
        if stamps.guessed:
            return None, order
        times, order, found = stamps.times, stamps.order or order, file.header.matches(target)
        of_target = times[file.columns[found[0]].present()] if found else times[:0]
    latest = _latest(times)
    return (Newest(latest, min(_latest(of_target), latest)) if latest > -math.inf else None), order


def _latest(times: Array) -> float:
    times = times[~np.isnan(times)]
    return float(times[~is_stray(times)].max(initial=-math.inf))
