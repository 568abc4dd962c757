"""Read timestamps, as text or numbers, into Unix seconds.

A column's stamps have few shapes, such as "0000-00-00 00:00". Each shape is matched once, and the digits of
all its stamps are then read as arrays.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from edgeopt.core.arrays import Array
from edgeopt.data.time.zones import DAY, from_clock
from edgeopt.errors import InputError

ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}  # where the year, month and day stand
FIRST_YEAR, LAST_YEAR = 1700, 2250
_CHUNK, _LONGEST = 20_000, 80
_TO_SHAPE = str.maketrans("123456789\u00a0\u202f", "000000000  ")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Hours ahead of UTC. Other names, such as CST and IST, have several meanings, and are left to time.zone.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}

_NAME = rf"(?P<name>{'|'.join(MONTHS)})[a-z]{{0,6}}\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? +)?"
_FRACTION = r"(?:[.,](?P<f>0{1,12}))?"
_TIME = rf"(?P<H>00?)[:.-](?P<M>00?)(?:[:.-](?P<S>00?){_FRACTION})?(?: ?(?P<half>[ap])(?:\.?m\.?)?)?"
_ZONE = (
    r"(?: ?(?P<zone>z|[a-z]{2,4}t|utc))??(?: ?(?P<sign>[-+])(?P<oh>00?)(?::?(?P<om>00))?(?: [a-z]{3,4})?)?"
    r"(?:\[[a-z_/]+\])?"
)
_THEN_TIME = rf"(?:(?:t|_|-|:|,? +(?:at |- )?){_TIME}{_ZONE})?"
_FORMS = (
    rf"(?P<y>0000)(?P<mark>[-/.])(?P<m>00?)(?P=mark)(?P<d>00?){_THEN_TIME}",
    rf"(?P<a>00?)(?P<mark>[-/.]) ?(?P<b>00?)(?P=mark) ?(?P<c>0000|00?){_THEN_TIME}",
    rf"(?P<d>00?)\.?[- /]?{_NAME}[- /]?(?P<y>0000|00){_THEN_TIME}",
    rf"(?P<y>0000)[- /]{_NAME}[- /](?P<d>00?){_THEN_TIME}",
    rf"{_NAME} +(?P<d>00?),? (?P<y>0000){_THEN_TIME}",
    rf"{_NAME} +(?P<d>00?) {_TIME}{_ZONE} (?P<y>0000)",  # as `date` prints it
    rf"(?P<y>0000)(?P<m>00)(?P<d>00)[t_ -](?P<H>00):?(?P<M>00)(?::?(?P<S>00){_FRACTION})?{_ZONE}",
    r"(?P<y>0000)-(?P<m>00)",
)


class AmbiguousDatesError(InputError):
    """The day, month and year cannot be told apart."""


@dataclass(frozen=True)
class Stamps:
    times: Array  # Unix seconds, NaN where unreadable
    order: str | None = None  # of day, month and year, if the stamps leave it to be found
    guessed: bool = False  # the day and month could be swapped, but the rows would then be far less even
    never: int = 0  # how many lie in the hour that the zone leaves out


def read_stamps(
    cells: Iterable[str] | Array, zone: str = "UTC", order: str | None = None, place: str = "The time"
) -> Array:
    """Return the Unix seconds of a whole column, in the order of its rows, with NaN where unreadable.

    `zone` is that of stamps with no offset. `order` is time.order, and `place` starts the error that asks for it.
    """
    return parse_stamps(cells, zone, order, place).times


def parse_stamps(
    cells: Iterable[str] | Array,
    zone: str = "UTC",
    order: str | None = None,
    place: str = "The time",
    usual: str | None = None,
) -> Stamps:
    """As read_stamps, with what was found. `usual` is the order of like files, which settles a doubt."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiu":
        return _of_numbers(cells.astype(float), zone)
    rest, chunks, example = iter(cells), [], ""
    while chunk := list(islice(rest, _CHUNK)):
        chunks.append(_fields(chunk))
        if not example and len(open_ := np.flatnonzero(chunks[-1][_OPEN] > 0)):
            example = chunk[open_[0]].strip()
    if not chunks:
        return Stamps(np.empty(0))
    fields = np.concatenate(chunks, axis=1)
    del chunks
    guessed = False
    if example and not order:
        order, guessed = _find_order(fields, usual, f'{place}: "{example}"')
    clock = _clock(fields, order or "dmy")
    local = np.isnan(fields[_OFFSET])
    times = np.where(local, from_clock(np.where(local, clock, np.nan), zone), clock - fields[_OFFSET])
    never = int(np.count_nonzero(np.isnan(times) & ~np.isnan(clock)))
    if not np.isnan(fields[_NUMBER]).all():
        numbers = _of_numbers(fields[_NUMBER], zone).times
        if np.count_nonzero(~np.isnan(numbers)) < np.count_nonzero(~np.isnan(times)):
            numbers[numbers < 1e9] = np.nan  # among dates, a small number is the rest of a damaged line
        times = np.where(np.isnan(times), numbers, times)
    return Stamps(times, (order or None) if example else None, guessed, never)


def is_stamp(cell: str) -> bool:
    """Tell whether the text has the shape of a date, with or without a time."""
    return _match(cell.translate(_TO_SHAPE)) is not None


def clock_of(year: Array, month: Array, day: Array, seconds: Array | float = 0.0) -> Array:
    """Return the clock reading of each date and time of day, or NaN if there is no such date."""
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    real = (year >= FIRST_YEAR) & (year <= LAST_YEAR) & (month >= 1) & (month <= 12) & (day >= 1)
    real &= (year == np.floor(year)) & (month == np.floor(month)) & (day == np.floor(day))
    months = np.where(real, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    low = months.min(initial=0)
    firsts = np.arange(low, months.max(initial=0) + 2).astype("M8[M]").astype("M8[D]").astype(np.int64)
    days = firsts[months - low] + day - 1
    return np.where(real & (days < firsts[months - low + 1]), days * DAY + seconds, np.nan)


def seconds_of(hour: Array, minute: Array, second: Array) -> Array:
    """Return the seconds since midnight, or NaN if there is no such time. 24:00 ends the day."""
    seconds = hour * 3600 + minute * 60 + second
    real = (hour >= 0) & (minute >= 0) & (minute < 60) & (second >= 0) & (second < 61) & (seconds <= DAY)
    return np.where(real, seconds, np.nan)


# The rows of a column's fields, after the three of the date. _OPEN is 1 if their order is open, or 2 with dots.
_SECONDS, _OFFSET, _OPEN, _NUMBER = 3, 4, 5, 6


@lru_cache(maxsize=1024)
def _match(shape: str) -> re.Match[str] | None:
    if len(shape) > _LONGEST:
        return None
    for form in _FORMS:
        if match := re.fullmatch(rf"""[\s\["']*{_WEEKDAY}{form}[\s\]"']*""", shape, re.IGNORECASE | re.ASCII):
            return match
    return None


def _fields(cells: Sequence[str]) -> Array:
    fields = np.full((7, len(cells)), np.nan)
    shapes = "\n".join(cells).translate(_TO_SHAPE).split("\n")
    if len(shapes) != len(cells):
        shapes = [cell.translate(_TO_SHAPE) for cell in cells]
    rows_of: dict[str, list[int]] = defaultdict(list)
    if shapes.count(shapes[0]) == len(shapes):
        rows_of[shapes[0]] = list(range(len(cells)))
    else:
        for row, shape in enumerate(shapes):
            rows_of[shape].append(row)
    for shape, rows in rows_of.items():
        own = cells if len(rows) == len(cells) else [cells[row] for row in rows]
        if re.fullmatch(r" *0{1,19}(\.0*)?([eE]\+?00?)? *", shape):
            with suppress(ValueError):
                fields[_NUMBER, rows] = list(map(float, own))
        elif match := _match(shape):
            text = np.frombuffer("".join(own).encode("ascii", "replace"), np.uint8).reshape(len(own), -1)
            fields[:_NUMBER, rows if len(rows) < len(cells) else slice(None)] = _read_shape(match, text)
    return fields


def _read_shape(match: re.Match[str], text: NDArray[np.uint8]) -> Array:
    found = {name: part.lower() for name, part in match.groupdict().items() if part}

    def number(name: str, default: float = 0.0) -> Array:
        if name not in found:
            return np.full(len(text), default)
        start, end = match.span(name)
        return (text[:, start:end] - 48.0) @ 10.0 ** np.arange(end - start - 1, -1, -1)

    hour = number("H")
    if "half" in found:
        hour = np.where(
            hour > 12, hour if found["half"] == "p" else np.nan, hour % 12 + 12 * (found["half"] == "p")
        )
    seconds = seconds_of(hour, number("M"), number("S") + number("f") / 10 ** len(found.get("f", "")))
    offset = np.full(len(text), 3600 * _ZONES.get(found.get("zone", ""), np.nan))
    if "sign" in found:
        offset = int(found["sign"] + "1") * seconds_of(number("oh"), number("om"), number(""))
        seconds[np.isnan(offset)] = np.nan
    if "a" in found:
        date = [number("a"), number("b"), number("c")]
        open_ = 1 + (found["mark"] == ".")
    else:
        month = number("m", MONTHS.index(found["name"]) + 1 if "name" in found else 0)
        date, open_ = [number("y"), month, number("d", 1)], 0
    if len(found.get("y", found.get("c", ""))) == 4:  # so that the year 0001 is not taken for 2001
        seconds[date[2 if open_ else 0] < FIRST_YEAR] = np.nan
    return np.array([*date, seconds, offset, number("", open_)])


def _clock(fields: Array, order: str) -> Array:
    is_open = fields[_OPEN] > 0
    year, month, day = (np.where(is_open, fields[at], fields[own]) for own, at in enumerate(ORDERS[order]))
    return clock_of(year, month, day, fields[_SECONDS])


def _find_order(fields: Array, usual: str | None, quoted: str) -> tuple[str, bool]:
    """Return the order that makes dates of the most stamps, or else that spaces them by far the most evenly."""
    fields = fields[:, fields[_OPEN] > 0]
    clocks = {order: _clock(fields, order) for order in ORDERS}
    counts = {order: int(np.count_nonzero(~np.isnan(clock))) for order, clock in clocks.items()}
    # One damaged stamp in a long log must not decide.
    most = max(counts.values())
    orders = [order for order in ORDERS if counts[order] >= most - min(3, most // 50)]
    if "dmy" in orders and (fields[_OPEN] == 2).all():  # nobody writes the month first with dots
        orders = [order for order in orders if order != "mdy" or usual == "mdy"]
    if all(np.array_equal(clocks[order], clocks[orders[0]], equal_nan=True) for order in orders):
        return (usual if usual in orders and usual else orders[0] if len(orders) == 1 else ""), False
    uneven = {order: _unevenness(clocks[order]) for order in orders}
    orders = [order for order in orders if uneven[order] <= 1.5 * min(uneven.values())]
    if usual in orders and usual:
        return usual, False
    if len(orders) == 1:
        return orders[0], {"dmy", "mdy"} <= set(uneven) and counts["dmy"] == counts["mdy"]
    words = {"d": "day", "m": "month", "y": "year"}
    ways = " or ".join(f'"{order}" ({", ".join(words[part] for part in order)})' for order in orders)
    raise AmbiguousDatesError(
        f"{quoted} can be read in more than one way, and no other stamp tells the day from the month or year. "
        f"Set time.order to {ways}."
    )


def _unevenness(clock: Array) -> float:
    """Return the mean step between rows over the median step: 1 for a log that has no gap."""
    steps = np.abs(np.diff(clock[~np.isnan(clock)]))
    steps = np.sort(steps[steps > 0])
    return float(steps.mean() / steps[(len(steps) - 1) // 2]) if len(steps) else 1.0


def _of_numbers(values: Array, zone: str) -> Stamps:
    """Read digits such as 202403011230, or else Unix time in seconds, milli-, micro- or nanoseconds."""
    values = np.where(np.isfinite(values), values, np.nan)
    known = np.sort(values[~np.isnan(values)])
    if not len(known):
        return Stamps(values)
    middle = known[len(known) // 2]
    for scale in (1e6, 1e4, 1e2, 1):
        if 1.9e13 <= middle * scale < 2.1e13:
            digits = np.where((values * scale >= 1e13) & (values < 1e14), values, np.nan) * scale
            month, day, hour, minute, second = (digits // 100**place % 100 for place in (4, 3, 2, 1, 0))
            clock = clock_of(digits // 1e10, month, day, seconds_of(hour, minute, second))
            if np.count_nonzero(~np.isnan(clock)) >= 0.9 * len(known):
                return Stamps(from_clock(clock, zone))
    # A high one gives the unit, since a clock that is not yet set gives small numbers in any unit.
    high = known[len(known) * 9 // 10]
    times = values / next((unit for unit in (1e9, 1e6, 1e3) if high >= 1e10 * unit / 1e3), 1)
    return Stamps(np.where(np.abs(times) < 8e9, times, np.nan))
