"""What one cell says: a number, a missing value or a word."""

import math
import re
from collections.abc import Sequence

from edgeopt.data.dataset import Mark

_ALWAYS_MISSING = ("", "na", "n/a", "nan", "-nan", "null", "?")
_TO_ASCII = str.maketrans(
    "−–－＋．，’\u00a0\u2009\u202f０１２３４５６７８９",
    "---+.,'   0123456789",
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
    return parse(cell) is not None or (parse(cell, ",") is not None and not _IP_ADDRESS.fullmatch(cell))


class Missing:
    """The marks of a missing value. Words match in any case, and numbers by value."""

    def __init__(self, extra: Sequence[float | str] = ()) -> None:
        words = [item for item in extra if isinstance(item, str)]
        self.words = {*_ALWAYS_MISSING, *(tidy(word).casefold() for word in words)}
        self.codes = [float(item) for item in extra if not isinstance(item, str)]
        for word in words:
            # "1,234" has two values, so it can match only as it is spelled.
            if len(values := set(readings(word).values())) == 1:
                self.codes.extend(values)

    def __contains__(self, cell: str) -> bool:
        return tidy(cell).casefold() in self.words

    def is_word(self, cell: str) -> bool:
        return cell not in self and not is_number(cell)
