"""Split lines into fields."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import islice

from edgeopt.data.source import Source
from edgeopt.errors import InputError

SPACES = " "  # any run of spaces and tabs
GAPS = "  "  # two spaces or more: aligned columns whose cells hold single spaces
_GAP = re.compile(r"\s{2,}|\t")

Record = tuple[int, list[str]]  # the line on which it starts, from 1, and its fields


def split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader(_prepare([line], separator), _dialect(separator))) or [""]
    except csv.Error:  # a bare line break or a huge field, so this is not the separator
        return [line]


def records(
    source: Source, lines: Iterable[str], start: int, separator: str
) -> Iterator[tuple[int, list[str], str]]:
    """Yield the records after line `start`, each with the text of its first line. A quoted field may span lines."""
    taken: list[str] = []

    def noted() -> Iterator[str]:
        for line in islice(lines, start, None):
            taken.append(line)
            yield line

    done = start
    try:
        for fields in csv.reader(_prepare(noted(), separator), _dialect(separator)):
            # A stray quote would swallow the rows after it without a word.
            if len(taken) > 1 and not well_quoted(taken, separator):
                raise csv.Error
            yield done + 1, fields, taken[0]
            done += len(taken)
            taken.clear()
    except csv.Error:
        raise InputError(
            f'{source.at(done + 1)}: a quote (") is not closed, or a field is too long. Mend the line.'
        ) from None


def well_quoted(lines: Sequence[str], separator: str) -> bool:
    try:
        list(csv.reader(_prepare(lines, separator), _dialect(separator), strict=True))
    except csv.Error:
        return False
    return True


def filled(fields: Sequence[str]) -> int:
    """Count the fields up to the last one that is not blank."""
    count = len(fields)
    while count and not fields[count - 1].strip():
        count -= 1
    return count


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
