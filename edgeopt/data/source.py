"""The file being read: its path and line numbers for messages, and the warnings so far."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from edgeopt.errors import InputError

# Characters that may be another code page misread as Windows-1252. A lone unit sign, such as °, is trusted.
_DOUBTFUL = re.compile(r"[^\x00-\x7f°µ²³€\xa0]|[°µ²³]{2}|[a-z][²³][a-z]")
SET_ENCODING = 'set data.encoding to its code page, such as "cp1251"'


class NoRowsError(InputError):
    """A file is empty, or has only a header. Among other files, that does no harm."""


@dataclass
class Source:
    path: Path
    unit: str = "line"  # what the numbers in messages count
    warnings: list[str] = field(default_factory=list)
    cut_short: int = 0  # the number of rows lost at the end of the file
    blank_row: int = 0  # the first line between two rows that could be a row with every value missing
    guessed_encoding: bool = False

    def at(self, line: int) -> str:
        return f"{self.path}, {self.unit} {line}"

    def warn(self, line: int, message: str) -> None:
        self.warnings.append(f"{self.at(line)}: {message}")

    def doubts(self, words: Iterable[str], way_out: str = SET_ENCODING) -> list[str]:
        """Warn if the encoding was guessed, quoting a word by which the user can check the guess."""
        if not self.guessed_encoding or not (word := next(filter(_DOUBTFUL.search, words), None)):
            return []
        return [
            f'{self.path} is not UTF-8, and was read as Windows-1252. If "{word[:40]}" is garbled, {way_out}.'
        ]
