"""Headers as makers write them: over two lines, with a name twice, or with names that no row fills."""

import re
from collections.abc import Sequence
from itertools import count, zip_longest

from edgeopt.data.table.header import clean, fold
from edgeopt.data.table.numbers import is_number, readings

STAMP = re.compile(r"\s*\[?(\d{1,4}([-/.])\d\d?\2\d{1,4}|\d\d?:\d\d)([^a-zA-Z]|[TZ]|[AP]M|UTC)*")
_OF_TIME = ("date", "time", "datetime", "timestamp")
_OF_A_COUNTER = ("id", "index", "no", "n", "#", "row", "record")


def joined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """Return "Temp Out" for "Temp" over "Out"."""
    return [clean(f"{first} {second}") for first, second in zip_longest(upper, lower, fillvalue="")]


def repeats(names: Sequence[str]) -> int:
    given = list(filter(None, map(clean, names)))
    return len(given) - len(set(given))


def numbered(names: Sequence[str]) -> dict[int, str]:
    """Return new names for the columns that repeat an earlier one's, by position: "Volt_2", "Volt_3"."""
    taken, new = set(map(fold, names)), {}
    numbers: dict[str, count[int]] = {}
    for position, name in enumerate(map(clean, names)):
        if name in numbers:
            new[position] = next(own for n in numbers[name] if fold(own := f"{name}_{n}") not in taken)
            taken.add(fold(new[position]))
        elif name:
            numbers[name] = count(2)
    return new


def lack_only_last(names: Sequence[str], short: Sequence[list[str]], full: Sequence[list[str]]) -> bool:
    """Tell whether the names that the short rows lack can be the last ones. If not, values would be shifted."""
    for name, cell in zip(map(fold, names), short[-1], strict=False):
        is_stamp = bool(STAMP.fullmatch(cell))
        if is_stamp and name in _OF_A_COUNTER:
            return False
        if name in _OF_TIME and name != fold(names[0]) and is_number(cell) and abs(_value(cell)) < 1e5:
            return False
    width = len(short[0])
    if any(fold(name) in _OF_TIME for name in names[width:]) or (
        fold(names[0]) in _OF_TIME and re.fullmatch(r"-?\d{1,4}[.,]\d+", short[0][0]) and _falls(short)
    ):
        return False
    if not full:
        return True
    # Rows that have every field show whether the short rows' last value stands in its own place.
    own, theirs = (
        [_typical(column) for column in zip(*rows, strict=False)]
        for rows in (short, [row[: len(names)] for row in full])
    )
    return _distance(own[-1], theirs[width - 1]) < _distance(own[-1], theirs[-1]) / 2


def _falls(rows: Sequence[list[str]]) -> bool:
    values = [_value(row[0]) for row in rows if is_number(row[0])]
    return values != sorted(values)


def _value(cell: str) -> float:
    return next(iter(readings(cell).values()), 0.0)


def _typical(cells: Sequence[str]) -> tuple[float, float] | None:
    """Return a numeric column's median and range."""
    values = sorted(_value(cell) for cell in cells if is_number(cell))
    return (values[len(values) // 2], values[-1] - values[0]) if len(values) > len(cells) / 2 else None


def _distance(own: tuple[float, float] | None, other: tuple[float, float] | None) -> float:
    if own is None or other is None:
        return 0.0 if own is other else float("inf")
    return abs(own[0] - other[0]) + own[1] / 4
