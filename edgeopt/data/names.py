"""Match column names that differ in case or spacing."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from edgeopt.errors import InputError, suggest


def fold(name: str) -> str:
    return re.sub(r"[\s_]+|^#", "", unicodedata.normalize("NFKC", name)).casefold() or name.strip()


def clean(text: str) -> str:
    """Give a name or label one spelling, whatever its padding and however its accents are stored."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\0", " ").split())


class Header:
    """One file's column names. An unnamed column has the name ""."""

    def __init__(self, path: Path, names: Sequence[str], numbered: bool) -> None:
        self.path = path
        self.names = [clean(name) for name in names]
        self.numbered = numbered
        self._alike: dict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(self.names):
            if name:
                self._alike[fold(name)].append(position)

    def matches(self, name: str) -> list[int]:
        """The exact spelling wins, so that "T" and "t" can be two columns."""
        alike = self._alike.get(fold(name), [])
        return [position for position in alike if self.names[position] == clean(name)] or alike

    def find(self, name: str, key: str) -> int:
        """Return the position of the column that the job's `key` names."""
        found = self.matches(name)
        if not found:
            raise InputError(f'{self.path} has no column "{name}" ({key}). {self.advice(name)}')
        if len(found) > 1:
            raise InputError(
                f'{self.path}: columns {found[0] + 1} and {found[1] + 1} are both named "{name}". '
                "Rename one of them."
            )
        return found[0]

    def advice(self, name: str) -> str:
        if self.numbered:
            return f'It has no header, so its columns are named "1" to "{len(self.names)}".'
        return suggest(name, filter(None, self.names))
