"""Parse one cell: as a number with either decimal mark, a missing value or a word."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import Mark

_ALWAYS_MISSING = ("", "na", "n/a", "#n/a", "nan", "-nan", "null", "?", "unavailable")
# Among numbers these mark a gap. Among words they may be labels, such as "none" beside "light" and "heavy".
_GAP = re.compile(
    r"unknown|none|nil|undefined|missing|no ?data|n\.a\.?|<na>|<nil>|\(null\)|nat|\\n|[-—]+([.,:][-—]+)*|\*{2,}"
    r"|#(value!|div/0!|num!|ref!|nv)",
    re.IGNORECASE,
)
INVISIBLE = "\u200b\u200e\u200f\u202a\u202c\u202d\u2060"  # these come along with pasted text
_TO_ASCII = str.maketrans(
    "−–－＋．，’\u00a0\u2009\u202f０１２３４５６７８９",
    "---+.,'   0123456789",
    INVISIBLE,
)


def _grammar(mark: str, thousands: str) -> re.Pattern[str]:
    # float() alone would also take "1_000", "infinity" and the digits of any script.
    whole = rf"(?:\d+|[1-9]\d{{0,2}}([{thousands} '])\d{{3}}(?:\1\d{{3}})*)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
_IP_ADDRESS = re.compile(r"\d+(\.\d+){3}")


def tidy(cell: str) -> str:
    return (cell if cell.isascii() else cell.translate(_TO_ASCII)).strip()


def parse(cell: str, mark: Mark = ".") -> float | None:
    """Return the number in the cell, which may be infinite, or None if it holds none."""
    cell = tidy(cell)
    if match := _NUMBER[mark].fullmatch(cell):
        return float((cell.replace(match[1], "") if match[1] else cell).replace(",", "."))
    if _INFINITY.fullmatch(cell):
        return -math.inf if cell.startswith("-") else math.inf
    return None


def readings(cell: str) -> dict[Mark, float]:
    """Return the cell's value under each decimal mark that makes it a number."""
    if _IP_ADDRESS.fullmatch(cell):
        return {}
    marks: tuple[Mark, Mark] = (".", ",")
    return {mark: value for mark in marks if (value := parse(cell, mark)) is not None}


def is_number(cell: str) -> bool:
    if _NUMBER["."].fullmatch(cell):  # the usual case, at a third of the cost
        return True
    return parse(cell) is not None or (parse(cell, ",") is not None and not _IP_ADDRESS.fullmatch(cell))


def is_gap(cell: str) -> bool:
    return len(cell) < 50 and bool(_GAP.fullmatch(tidy(cell)))


_NUMERAL_LINE = re.compile(r"\n[-+0-9.,eE' \t\v\f\r\x1c-\x1f]++(?![^\n])")


def may_hold_numbers(text: str) -> bool:
    """A quick test of many cells, one a line, which a column of times or of words fails."""
    if not text.isascii() or (("f" in text or "F" in text) and "inf" in text.lower()):
        return True
    return any(is_number(match[0]) for match in _NUMERAL_LINE.finditer("\n" + text))


class Missing:
    """The marks of a missing value. Words match in any case, and numbers by value."""

    def __init__(self, extra: Sequence[float | str] = (), valid: Sequence[float] | None = None) -> None:
        self.valid = valid  # the lowest and the highest value that is not missing
        words = [item for item in extra if isinstance(item, str)]
        self.words = {*_ALWAYS_MISSING, *(tidy(word).casefold() for word in words)}
        self.codes = [float(item) for item in extra if not isinstance(item, str)]
        for word in words:
            # "1,234" has two values, so it can match only as it is spelled.
            if len(values := set(readings(word).values())) == 1:
                self.codes.extend(values)
        self.has_numerals = any(map(is_number, words))

    def __contains__(self, cell: str) -> bool:
        return tidy(cell).casefold() in self.words

    def is_word(self, cell: str) -> bool:
        return not is_number(cell) and cell not in self

    def is_stray(self, cell: str) -> bool:
        """Tell whether the cell has no place in a numeric column."""
        return self.is_word(cell) and not is_gap(cell)

    def covers(self, value: float) -> bool:
        """Tell whether a number is a code, or out of range."""
        return value in self.codes or (self.valid is not None and not self.valid[0] <= value <= self.valid[1])

    def blanked(self, values: Array) -> Array:
        """Return the values with NaN for each code and each value out of range."""
        if self.codes:
            values = np.where(np.isin(values, self.codes), np.nan, values)
        if self.valid is not None:
            values = np.where((values < self.valid[0]) | (values > self.valid[1]), np.nan, values)
        return values


_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_MARKED = re.compile(r"[+-]?[\d ']*[.,][\d.,' eE+-]*")


def is_marked(cell: str) -> bool:
    """A quick test, which every number with a point or a comma passes."""
    return bool(_MARKED.fullmatch(tidy(cell)))


def mark_shown(cells: Iterable[str], missing: Missing) -> Mark | None:
    """Return the mark of the first cell that can be read in only one way."""
    for cell in cells:
        if is_marked(cell) and not _EITHER_WAY.fullmatch(cell) and cell not in missing:
            values = readings(cell)
            if len(values) == 1:
                return next(iter(values))
    return None


def written(value: float, mark: Mark | None = None) -> str:
    """Write a number so that it reads back exactly, and in only one way."""
    text = repr(value).removesuffix(".0")
    return (text + "0" if _EITHER_WAY.fullmatch(text) else text).replace(".", mark or ".")


# On these characters alone, float() and parse() agree.
_PLAIN = re.compile(r"[0-9.eE+\-\n ]*")
_ODD = re.compile(r"^(?![+\-. ]*[0-9][0-9.eE+\- ]*$).*$", re.MULTILINE)
SWAP_MARKS = str.maketrans(".,", ",.")


def value_of(cell: str, mark: Mark, missing: Missing) -> float | None:
    """Return NaN for a missing value, and None for a cell that is neither that nor a finite number."""
    if cell in missing:
        return math.nan
    value = parse(cell, mark)
    if value is None:
        return math.nan if is_gap(cell) else None
    if math.isfinite(value):
        return value
    return math.nan if missing.covers(value) else None


def values_of(text: str, mark: Mark, missing: Missing) -> Array | None:
    """Return value_of each line, or None if any has none."""
    values = None if missing.has_numerals else _plain_values(text, mark, missing)
    if values is not None:
        return values
    cells, known = text.split("\n"), {}
    for cell in set(cells):
        if (value := value_of(cell, mark, missing)) is None:
            return None
        known[cell] = value
    return np.fromiter(map(known.__getitem__, cells), float, len(cells))


def _plain_values(text: str, mark: Mark, missing: Missing) -> Array | None:
    """The fast path: leave all but the odd cells to float(), which is ten times as quick as parse()."""
    text = text if mark == "." else text.translate(SWAP_MARKS)
    cells, known = text.split("\n"), {}
    if not _PLAIN.fullmatch(text) or "" in cells:
        for cell in set(_ODD.findall(text)):
            value = value_of(cell if mark == "." else cell.translate(SWAP_MARKS), mark, missing)
            if value is None:
                return None
            known[cell] = repr(value)
    try:
        values = np.fromiter(map(float, map(known.get, cells, cells) if known else cells), float, len(cells))
    except ValueError:
        return None
    return None if np.isinf(values).any() else values
