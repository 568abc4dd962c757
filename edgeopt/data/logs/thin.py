"""Find the default features whose gaps would cost a log too many of its rows."""

from collections.abc import Mapping

import numpy as np

from edgeopt.core.arrays import Mask

_FEWEST_NEWEST = 10


def thin_columns(has: Mapping[str, Mask], rows: int, needs_newest: bool) -> dict[str, str]:
    """Return the columns to leave out, and why. `has` tells which rows, by rising time, have each one's value."""
    counts = {name: int(own.sum()) for name, own in has.items()}
    newest = max(rows // 10, _FEWEST_NEWEST)
    reasons, complete = {}, np.ones(rows, bool)
    # The fullest first: columns that are each fairly full may still leave no row together.
    for name in sorted(has, key=lambda name: -counts[name]):
        if needs_newest and counts[name] and not has[name][-newest:].any():  # it would stop every forecast
            reasons[name] = f"has no value in the newest {min(newest, rows):,} rows"
        elif 2 * counts[name] < rows or 4 * np.count_nonzero(complete & has[name]) < rows:
            reasons[name] = f"has a value in only {counts[name]:,} of {rows:,} rows"
        else:
            complete &= has[name]
    return {name: reasons[name] for name in has if name in reasons}
