"""The fast path: hand runs of plain rows to numpy's parser. Any doubt leaves them to the careful reader."""

import re
from collections.abc import Sequence

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import Mark
from edgeopt.data.formats.csv.fields import GAPS, SPACES
from edgeopt.data.formats.csv.footer import STATISTICS
from edgeopt.data.table.cells import Cells
from edgeopt.data.table.numbers import SWAP_MARKS, is_number

_WHOLE = re.compile(r" *[-+]?[0-9]{1,18} *")
_NEED_CARE = '"#`\0'
# Older versions read "1.5" as the integer 1.
_STRICT_INTEGERS = tuple(map(int, np.__version__.split(".")[:2])) >= (2, 3)


class Bulk:
    """A parser for rows like a given one, which the careful reader has just read.

    A column is parsed as numbers only where that can change nothing: it has shown its decimal mark, or its
    cells are integers. The others stay text, and go through the same code as any row.
    """

    def __init__(self, columns: Sequence[Cells], row: Sequence[str], separator: str) -> None:
        self._separator = separator
        commas = separator != "," and any(cells.shown == "," for cells in columns)
        self._mark: Mark = "," if commas else "."
        self._kinds = [self._kind(cells, cell) for cells, cell in zip(columns, row, strict=True)]
        self._dtype = np.dtype([("", kind) for kind in self._kinds])
        self.usable = separator != GAPS and separator not in ".+-" and set(self._kinds) != {"O"}

    def _kind(self, cells: Cells, cell: str) -> str:
        if cells.use == "words" or cells.missing.has_numerals or not is_number(cell):
            return "O"
        if cells.shown == self._mark and cells.declared in (None, self._mark):
            return "f8"
        return "i8" if _STRICT_INTEGERS and _WHOLE.fullmatch(cell) else "O"

    def parse(self, lines: Sequence[str]) -> list[Array | list[str]] | None:
        """Return the columns of these lines, or None unless every one is a plain row."""
        text = "\n".join(lines)
        if (
            any(mark in text for mark in _NEED_CARE)
            or ("/" in text and "// " in text)
            or not lines[0].strip()
        ):
            return None
        if self._mark == ",":
            lines = text.translate(SWAP_MARKS).split("\n")
        delimiter = None if self._separator == SPACES else self._separator
        try:
            table = np.loadtxt(lines, self._dtype, comments=None, delimiter=delimiter, ndmin=1)
        except ValueError:
            return None
        if len(table) != len(lines):  # it passed over a blank line
            return None
        if set(self._kinds) == {"f8"}:
            block = table.view(float).reshape(len(lines), -1)
            return list(block.T) if _are_plain(block, text) else None
        columns: list[Array | list[str]] = []
        for name, kind in zip(self._dtype.names or (), self._kinds, strict=True):
            column = self._cells(table[name].tolist()) if kind == "O" else table[name]
            if column is None or (kind == "f8" and not _are_plain(table[name], text)):
                return None
            columns.append(column)
        return columns

    def _cells(self, cells: list[str]) -> list[str] | None:
        text = "\n".join(cells)
        if " " in text and (text.startswith(" ") or "\n " in text):
            cells = [cell.lstrip(" ") for cell in cells]
        if self._mark == "," and ("." in text or "," in text):
            cells = "\n".join(cells).translate(SWAP_MARKS).split("\n")
        # Every word for a row of totals has one of these letters, and a time stamp has none.
        has_letters = any(letter in text for letter in "aeiouAEIOUdD")
        return None if has_letters and not STATISTICS.isdisjoint(map(str.strip, cells)) else cells


def _are_plain(values: Array, text: str) -> bool:
    """numpy also takes "inf" and "+nan", which are faults here."""
    return bool(np.isfinite(values).all()) or not (np.isinf(values).any() or "+n" in text or "+N" in text)
