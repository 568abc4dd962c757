"""Split lines of delimited text into fields, and cope with stray quotes."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import count, islice

from edgeopt.data.source import Source
from edgeopt.data.table.numbers import is_number

SPACES = " "  # any run of spaces and tabs
GAPS = "  "  # two spaces or more: aligned columns whose cells hold single spaces
_GAP = re.compile(r"\s{2,}|\t")

Record = tuple[int, list[str]]  # the line on which it starts, from 1, and its fields


def split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader(_prepare([line], separator), _dialect(separator))) or [""]
    except csv.Error:  # a bare line break or a huge field, so this is not the separator
        return [line]


class Feed:
    """The lines that are left, for the careful reader and the fast path to take in turns."""

    def __init__(self, lines: Iterable[str], start: int) -> None:
        self.done = start  # the number of the last line that was read
        self._rest = islice(lines, start, None)
        self._ahead: deque[str] = deque()

    def __iter__(self) -> Iterator[str]:
        while (line := self._ahead.popleft() if self._ahead else next(self._rest, None)) is not None:
            yield line

    def take(self, most: int) -> list[str]:
        lines = [self._ahead.popleft() for _ in range(min(most, len(self._ahead)))]
        lines.extend(islice(self._rest, most - len(lines)))
        return lines

    def put_back(self, lines: Sequence[str]) -> None:
        self._ahead.extendleft(reversed(lines))


def records(source: Source, feed: Feed, separator: str) -> Iterator[tuple[int, list[str] | None, str]]:
    """Yield the records, each with the text of its first line. A quoted field may span lines.

    A line with a quote that is never closed has None for its fields.
    """
    taken: list[str] = []

    def noted() -> Iterator[str]:
        for line in feed:
            taken.append(line)
            yield line

    while True:
        try:
            for fields in csv.reader(_prepare(noted(), separator), _dialect(separator)):
                # A stray quote would silently swallow the rows after it.
                if len(taken) > 1 and not well_quoted(taken, separator):
                    raise csv.Error
                line, feed.done = feed.done + 1, feed.done + len(taken)
                if len(taken) > 1 and (rows := _rows_between_quotes(taken, len(fields), separator)):
                    source.warn(line, f'a quote (") here and one on line {feed.done} were taken for text.')
                    yield from zip(count(line), rows, (text.replace('"', "") for text in taken))
                else:
                    yield line, fields, taken[0]
                taken.clear()
            return
        except csv.Error:
            feed.done += 1
            feed.put_back(taken[1:])
            yield feed.done, None, taken[0]
            taken.clear()


def _rows_between_quotes(lines: Sequence[str], width: int, separator: str) -> list[list[str]]:
    """Two stray quotes, such as ditto marks, pair up. Return the lines as rows if that is what they look like."""
    rows = [split(line.replace('"', ""), separator) for line in lines]
    like_rows = [len(fields) == width and any(map(is_number, fields)) for fields in rows]
    return rows if like_rows[0] and like_rows[-1] and sum(like_rows) > len(rows) / 2 else []


def well_quoted(lines: Sequence[str], separator: str) -> bool:
    try:
        list(csv.reader(_prepare(lines, separator), _dialect(separator), strict=True))
    except csv.Error:
        return False
    return True


def filled(fields: Sequence[str]) -> int:
    """Count the fields up to the last one that is not blank."""
    last = len(fields)
    while last and not fields[last - 1].strip():
        last -= 1
    return last


def _prepare(lines: Iterable[str], separator: str) -> Iterator[str]:
    if separator == SPACES:
        return (" ".join(line.split()) + "\n" for line in lines)
    if separator == GAPS:
        return (_GAP.sub("\t", line.strip()) + "\n" for line in lines)
    return (line + "\n" for line in lines)


@cache
def _dialect(separator: str) -> type[csv.Dialect]:
    class Dialect(csv.excel):
        delimiter = "\t" if separator == GAPS else separator
        skipinitialspace = separator != SPACES

    return Dialect
