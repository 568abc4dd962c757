"""Find the default features that have so few values that they would cost a table most of its rows."""

from collections.abc import Sequence

import numpy as np

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.table.mend import NEARLY_EMPTY
from edgeopt.data.table.sheet import Sheet

MIN_ROWS = 8  # one for each of the default nodes


def nearly_empty(sheets: Sequence[Sheet], features: Sequence[str], options: ReadOptions) -> dict[str, str]:
    """Return those to leave out, each with the reason. One file is enough, as one node is in a fleet."""
    target = options.target
    if options.keeps_sparse_columns and all(_can_fit(sheet, features, target) for sheet in sheets):
        return {}
    found: dict[str, str] = {}
    for sheet in sheets:
        where = f" of {sheet.path}" if len(sheets) > 1 else ""
        for name, (count, rows) in _thin(
            sheet, [name for name in features if name not in found], target
        ).items():
            found[name] = f"nearly empty: has values in {count:,} of {rows:,} rows{where}"
    return found


def _can_fit(sheet: Sheet, features: Sequence[str], target: str | None) -> bool:
    complete = np.ones(sheet.size, bool)
    for name in [*features, *filter(None, [target])]:
        complete &= sheet.column(name, "data.features").present()
    return int(complete.sum()) >= MIN_ROWS


def _thin(sheet: Sheet, features: Sequence[str], target: str | None) -> dict[str, tuple[int, int]]:
    """Count among the rows that have a target: a log may hold other kinds of message too."""
    wanted = sheet.column(target, "data.target").present() if target else np.ones(sheet.size, bool)
    rows, counts, complete = int(wanted.sum()), {}, wanted.copy()
    for name in features:
        present = sheet.column(name, "data.features").present() & wanted
        counts[name] = int(np.count_nonzero(present))
        if counts[name] > NEARLY_EMPTY * rows:
            complete &= present
    # Fuller columns must go too if their gaps together leave no row.
    most = NEARLY_EMPTY * rows if complete.any() else rows / 2
    return {name: (count, rows) for name, count in counts.items() if count <= most and rows}
