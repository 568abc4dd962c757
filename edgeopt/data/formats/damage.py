"""Count the damaged lines of a log: a few are skipped with a warning, and more are an error."""

from edgeopt.data.source import NAMED_LINES, Source
from edgeopt.errors import InputError


class Damage:
    def __init__(self, source: Source, share: float) -> None:
        self._source, self._share = source, share
        self._lines: list[int] = []
        self._count, self._first = 0, ""

    def add(self, line: int, fault: str) -> None:
        self._first = self._first or f"{self._source.at(line)}: {fault}."
        self._count += 1
        if len(self._lines) < NAMED_LINES:
            self._lines.append(line)

    def settle(self, rows: int) -> None:
        """`rows` counts the damaged ones too."""
        if not self._count:
            return
        source = self._source
        source.damaged += self._count
        if not source.may_skip(rows, self._share):
            raise InputError(f"{self._first} Mend or remove the line. {source.too_damaged(rows)}")
        source.warnings.append(f"{self._first} {source.skipped(self._lines, self._count)}")
