"""A table's header: find columns by name, ignoring differences in case and spacing."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from edgeopt.data.source import Source
from edgeopt.data.table.numbers import INVISIBLE
from edgeopt.errors import InputError, suggest

# "ï»¿" is a byte-order mark that some program took for letters, and saved.
_NO_PART = re.compile(rf"[\s_{INVISIBLE}]+|^#|^ï»¿")

_SERIAL = re.compile(r"\([^()]*\d{3}[^()]*\)|(?<![0-9A-Fa-f])(?=[A-Fa-f]*\d)[0-9A-Fa-f]{6,}|\d{3,}")


def fold(name: str) -> str:
    return _NO_PART.sub("", unicodedata.normalize("NFKC", name)).casefold() or name.strip()


def clean(text: str) -> str:
    """Give a name or label one spelling, whatever its padding and however its accents are stored."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\0", " ").split())


def endings(name: str) -> list[str]:
    """Return "b.c" and "c" for the nested key "a.b.c"."""
    parts = name.split(".", 8)
    return [".".join(parts[start:]) for start in range(1, len(parts))]


class Header:
    """One file's column names. An unnamed column has the name ""."""

    def __init__(self, source: Source) -> None:
        self.source, self.path = source, source.path
        self.names: list[str] = []
        self.numbered = False  # the file has no header
        self.nested = False  # names are paths, which may be given by their end
        self.repeats: dict[
            int, str
        ] = {}  # by position, the repeated name that a column had before its number
        self._alike: dict[str, list[int]] = defaultdict(list)
        self._ending: dict[str, list[int]] = defaultdict(list)

    def add(self, name: str) -> None:
        if name := clean(name):
            self._alike[fold(name)].append(len(self.names))
            for ending in endings(name) if self.nested else ():
                if not ending.isdecimal():
                    self._ending[fold(ending)].append(len(self.names))
        self.names.append(name)

    def matches(self, name: str) -> list[int]:
        """Return the positions of the columns of this name.

        The exact spelling wins, so that "T" and "t" can differ.
        """
        alike = self._alike.get(fold(name)) or self._ending.get(fold(name), [])
        return [position for position in alike if self.names[position] == clean(name)] or alike

    def excluded(self, names: Iterable[str]) -> set[int]:
        """Return the positions that data.exclude names. A repeated name stands for all its columns."""
        names = list(names)
        repeats = {at for at, name in self.repeats.items() if fold(name) in map(fold, names)}
        return repeats.union(*map(self.matches, names))

    def find(self, name: str, key: str) -> int:
        """Return the position of the column that the job's `key` names."""
        found = self.matches(name)
        if not found:
            raise InputError(f'{self.path} has no column "{name}" ({key}). {self.advice(name)}')
        if len(found) > 1 and fold(name) not in self._alike:
            first, second = (self.names[position] for position in found[:2])
            raise InputError(
                f'{self.path}: "{name}" ({key}) could be "{first}" or "{second}". Give it in full.'
            )
        if len(found) > 1:
            raise InputError(
                f'{self.path}: columns {found[0] + 1} and {found[1] + 1} are both named "{name}". '
                "Rename one of them."
            )
        return found[0]

    def advice(self, name: str) -> str:
        if self.numbered:
            return f'It has no header, so its columns are named "1" to "{len(self.names)}".'
        if len(self.names) == 1 and fold(name) in map(fold, re.split("[,;]", self.names[0])):
            return "Each whole line is one cell. Split it into columns, or remove the quotes around it."
        if rename := self.rename_advice(name):
            return rename
        return " ".join([suggest(name, filter(None, self.names)), *self.source.doubts(self.names)])

    def rename_advice(self, name: str) -> str:
        """If a column's name differs from this one only in a serial number, give the key that joins them."""
        if not _SERIAL.search(name):
            return ""
        renames = dict(_without_serial(own) for own in self.names if _SERIAL.search(own))
        if (pattern := _without_serial(clean(name))[0]) not in renames:
            return ""
        entries = ", ".join(f'"{old}" = "{new}"' for old, new in list(renames.items())[:20])
        return (
            f"The names differ in a number. To join them, set data.rename = {{ {entries} }}, "
            f'and call this column "{renames[pattern]}".'
        )


def _without_serial(name: str) -> tuple[str, str]:
    """Return a pattern for the name with any serial number, and the name with none."""
    pattern = _SERIAL.sub(lambda match: "(*)" if match[0].startswith("(") else "*", name)
    return pattern, clean(_SERIAL.sub("", name)).strip("_-.:# ") or name
