"""Units in cells, as a dashboard exports them: "21.5 °C" is the number 21.5."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import islice

from edgeopt.data.table.cells import Cells
from edgeopt.data.table.header import fold
from edgeopt.data.table.numbers import is_gap, is_number, tidy
from edgeopt.errors import InputError

_SIMPLE = (
    r"[nuµμmcdhkKMGT]?(?:VAr?h?|var|[WA]h|Wp|Pa|Hz|bar|Ohm|[ΩΩ]|Sv|Bq|mol|Nm|bps|bit|i?B|b|lm|[VAWJNSTlLgms])[23²³]?"
    r"|°\s?[CFK]?|º[CF]?|[℃℉]|deg ?[CF]?|[CFK]|%\s?(?:RH|rH|H)?|‰|RH|pp[mbt]|lu?x|rpm|RPM|psi|atm|dB[mAi]?|pH|NTU"
    r"|mmHg|inHg|in|ft[23²³]?|mi|mph|kph|kmh|kn|kts?|knots|lbs?|gal|gpm|cfm|sec|min|hr?|d|[€$£]|EUR|USD"
)
_UNIT = re.compile(rf"(?:{_SIMPLE})(?:/(?:{_SIMPLE})){{0,2}}")
_DRESSED = re.compile(r"([-+]?[\d.,' ]*\d|-[-.,]*|NaN|nan|None|null) ?([^\d\s.,-].{0,11})")
_LIKE_AN_ID = re.compile(r"\d+[A-Za-z]")  # such as the room "12A"
_SAMPLE = 200


def strip_unit(cells: Cells) -> None:
    """If most of a column's cells have a unit, take it off. Two units are an error."""
    if not _starts_with_units(cells):
        return
    counts: Counter[str] = Counter()
    examples: dict[str, str] = {}
    others = sum(len(piece.lines) for piece in cells.pieces if not isinstance(piece.content, bytes))
    for text in cells.texts():
        for cell, count in Counter(text.split("\n")).items():
            if cell in cells.missing or is_gap(cell):
                continue
            if parts := _split(cell):
                counts[parts[1]] += count
                examples.setdefault(parts[1], cell)
            else:
                others += count
    if counts.total() <= others:
        return
    (unit, _), *rest = counts.most_common()
    if rest:
        raise InputError(
            f"{cells.where(examples[rest[0][0]])} is in {rest[0][0]}, and other cells are in {unit}. "
            "Export the column in one unit, or without formatting, or add it to data.exclude."
        )
    cells.unit = unit.replace(" ", "")
    cells.rewrite(lambda cell: cell if cell in cells.missing else (_split(cell) or (cell,))[0])


def shared_units(tables: Iterable[tuple[object, Mapping[str, str]]]) -> dict[str, str]:
    """Merge the units of several files or nodes, each given by column. They must agree."""
    units: dict[str, str] = {}
    places: dict[str, dict[str, object]] = {}
    for place, own in tables:
        for name, unit in own.items():
            found = places.setdefault(fold(name), {})
            if not found:
                units[name] = unit
            found.setdefault(unit, place)
            if len(found) > 1:
                raise two_units(name, found)
    return units


def two_units(name: str, places: Mapping[str, object]) -> InputError:
    where = ", and ".join(f"in {unit} in {place}" for unit, place in places.items())
    return InputError(f'"{name}" is {where}. Export it in one unit.')


def is_quantity(cell: str) -> bool:
    """Tell whether the cell is a number, with or without a unit."""
    return is_number(cell) or (_split(cell) is not None and not _LIKE_AN_ID.fullmatch(cell.strip()))


def _starts_with_units(cells: Cells) -> bool:
    """Look at the first words only, so that a long column of text costs nothing."""
    return any(map(is_quantity, islice(cells.odd_words(), _SAMPLE)))


def _split(cell: str) -> tuple[str, str] | None:
    match = _DRESSED.fullmatch(tidy(cell)) if len(cell) < 50 else None
    if match and _UNIT.fullmatch(match[2]) and (is_number(match[1]) or not match[1][-1].isdigit()):
        return match[1], match[2]
    return None
