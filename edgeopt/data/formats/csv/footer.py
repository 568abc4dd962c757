"""Detect a table's footer: rows of totals, notes, or a last line that a power cut left unfinished."""

import re
from collections.abc import Iterable, Iterator, Sequence

from edgeopt.data.formats.csv.fields import Record
from edgeopt.data.source import Source
from edgeopt.data.table.numbers import Missing, is_number, readings

_DECIMALS = re.compile(r"[-+]?\d+[.,](\d+)")
_FEWEST_ROWS = 5
_MAX_NOTES = 50


def _spellings(words: str) -> set[str]:
    return {
        spelled + end
        for word in words.split(", ")
        for spelled in (word, word.upper(), word.title(), word.capitalize())
        for end in ("", ":")
    }


_TOTALS = _spellings("total, totals, grand total, grand totals, sum, summe, gesamt, mean, average")
# Alone in the last row, one of these may as well be a name or a setting.
STATISTICS = _TOTALS | _spellings("min, max, minimum, maximum, median, avg, std, stdev, sd, count")


def without_totals(source: Source, rows: Iterable[Record]) -> Iterator[Record]:
    """Drop the rows of totals at the foot, unless their words are values above too."""
    held: dict[str, Record] = {}
    above: set[str] = set()
    for row in rows:
        word = next(filter(None, map(str.strip, row[1])), "")
        if word in STATISTICS and word not in above and word not in held:
            held[word] = row
            continue
        if held:
            above.update(held)
            yield from held.values()
            held.clear()
        above |= STATISTICS.intersection(row[1])
        yield row
    if len(held) == 1 and _TOTALS.isdisjoint(held):
        yield from held.values()
        return
    for line, _ in held.values():
        source.warn(line, "taken for a row of totals, and passed over.")


def without_notes(source: Source, rows: Iterable[Record]) -> Iterator[Record]:
    """Drop phrases that stand alone in the last rows, if a blank row sets them apart from a solid table."""
    held: list[Record] = []
    previous, solid = 0, False
    for row in rows:
        line, fields = row
        if (held or (solid and line > previous + 1)) and len(held) < _MAX_NOTES and _is_note(fields):
            held.append(row)
            continue
        if held:
            yield from held
            held.clear()
        previous, solid = line, solid or line == previous + 1 > 1
        yield row
    if held:
        source.warn(held[0][0], "taken for a note under the table, and passed over.")


def _is_note(fields: list[str]) -> bool:
    cells = list(filter(None, map(str.strip, fields)))
    return len(fields) > 1 and len(cells) == 1 and cells[0].lstrip("(* ")[:1].isalpha() and " " in cells[0]


def is_unfinished(cell: str, above: Sequence[str], missing: Missing) -> bool:
    """Tell from the cells above it whether the last cell of a file with no final line break was cut."""
    cell, above = cell.strip(), [other.strip() for other in above if other not in missing]
    if cell in missing or cell in above or not above:
        return False
    if not all(map(is_number, above)):
        is_label = len(above) >= _FEWEST_ROWS and len(set(above)) <= len(above) / 2
        return is_label and any(other.startswith(cell) for other in above)
    if not is_number(cell):
        return is_number(cell + "0")
    decimals = list(map(_decimals, above))
    # Only a fixed format writes zeros at the end.
    fixed = len(set(map(len, decimals))) == 1 and any(digits.endswith("0") for digits in decimals)
    # Under "1,200" and "3,450", a "980" is whole.
    thousands = not re.search("[.,]", cell) and all(
        len(set(readings(other).values())) == 2 for other in above
    )
    if not fixed or thousands or not re.fullmatch(r"[-+]?\d+[.,]?\d*", cell):
        return False
    return len(above) >= _FEWEST_ROWS and len(_decimals(cell)) < len(decimals[0])


def _decimals(cell: str) -> str:
    match = _DECIMALS.fullmatch(cell)
    return match[1] if match else ""
