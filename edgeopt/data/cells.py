"""One column's cells, and their conversion to numbers or labels."""

import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgeopt.core.arrays import Array, Index
from edgeopt.data.dataset import Mark
from edgeopt.data.names import clean
from edgeopt.data.numbers import Missing, is_number, parse
from edgeopt.errors import InputError

# On these characters alone, float() and parse() agree.
_PLAIN = re.compile(r"[0-9.eE+\-\n ]*")
_HEAD_CELLS = 200


@dataclass(frozen=True)
class Cells:
    path: Path
    title: str  # such as 'column "CO2"'
    text: str  # a cell a line
    lines: Index  # of each cell in the file
    missing: Missing

    def split(self) -> list[str]:
        return self.text.split("\n") if len(self.lines) else []

    def where(self, cell: str) -> str:
        """Point at the first cell that reads so, and quote it."""
        line = self.lines[self.split().index(cell)]
        return f"{self.path}, line {line}, {self.title}: {quote(cell)}"

    def first_word(self) -> str | None:
        return next(filter(self.missing.is_word, dict.fromkeys(self.split())), None)

    def has_numbers(self) -> bool:
        return any(is_number(cell) and cell not in self.missing for cell in set(self.split()))

    def is_numeric(self) -> bool:
        """Lean towards numbers: a word among them is then an error, where a text column would vanish."""
        head = self.text.split("\n", _HEAD_CELLS)[:_HEAD_CELLS]
        return self._mostly_numbers(head) or self._mostly_numbers(self.split())

    def _mostly_numbers(self, cells: list[str]) -> bool:
        numbers: list[int] = []
        words: list[int] = []
        for cell, count in Counter(cells).items():
            if cell not in self.missing:
                (numbers if is_number(cell) else words).append(count)
        # By distinct values too: a sensor may have said "error" for most of its life.
        return bool(numbers) and (sum(numbers) >= sum(words) or len(numbers) >= len(words))

    def numbers(self, mark: Mark, if_text: str = "") -> Array:
        """Return the values, with NaN for a missing one. `if_text` is the way out for a text column."""
        cells = self.split()
        values = self._plain_numbers(cells) if mark == "." else None
        if values is None:
            known = {cell: self._number(cell, mark, if_text) for cell in dict.fromkeys(cells)}
            values = np.fromiter(map(known.__getitem__, cells), float, len(cells))
        values[np.isin(values, self.missing.codes)] = np.nan
        return values

    def _plain_numbers(self, cells: list[str]) -> Array | None:
        if _PLAIN.fullmatch(self.text) and not any(map(is_number, self.missing.words)):
            with suppress(ValueError):
                values = np.fromiter(map(float, cells), float, len(cells))
                return values if np.isfinite(values).all() else None
        return None

    def _number(self, cell: str, mark: Mark, if_text: str) -> float:
        if cell in self.missing:
            return math.nan
        value = parse(cell, mark)
        if value is not None and (math.isfinite(value) or value in self.missing.codes):
            return value
        if value is None and is_number(cell):
            raise InputError(
                f'{self.where(cell)} is not a number with "{mark}" as the decimal mark. '
                "Use one mark throughout the column, and see that data.decimal, if set, names it."
            )
        fault = "a number" if value is None else "a finite number"
        more = (
            f" {if_text}"
            if if_text and sum(map(self.missing.is_word, self.split())) > len(self.lines) / 3
            else ""
        )
        raise InputError(
            f"{self.where(cell)} is not {fault}. If it marks a missing value, add it to data.missing.{more}"
        )

    def words(self) -> list[str | None]:
        """Return the cells as text, with None for a missing one."""
        cells = self.split()
        known = {cell: None if self._is_missing(cell) else clean(cell) or None for cell in set(cells)}
        return [known[cell] for cell in cells]

    def _is_missing(self, cell: str) -> bool:
        value = parse(cell)
        return cell in self.missing or (parse(cell, ",") if value is None else value) in self.missing.codes


def quote(cell: str) -> str:
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in cell.strip()[:40])
    return f'"{shown}{"…" * (len(cell.strip()) > 40)}"'
