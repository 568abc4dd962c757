"""Cut delimited text into columns, passing over the lines that are not rows."""

import re
from collections.abc import Collection, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from edgeopt.data.cells import Cells
from edgeopt.data.dataset import Columns
from edgeopt.data.layout import find_layout
from edgeopt.data.marks import Marks
from edgeopt.data.names import Header
from edgeopt.data.numbers import Missing
from edgeopt.data.records import Record, filled, records, split, well_quoted
from edgeopt.data.source import Source
from edgeopt.errors import InputError

_CHUNK_CELLS = 20_000
_TOTALS = re.compile(r"((grand )?totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)


class Sheet:
    """One table, as a column of cells under each name."""

    def __init__(self, source: Source, wanted: Collection[str], columns: Columns) -> None:
        self.source = source
        self.path: Path = source.path
        missing = Missing(columns.missing)
        self.layout = find_layout(source.lines, wanted, missing)
        self.header = Header(self.path, self._names(), numbered=self.layout.header is None)
        texts, lines = self._cut(self._without_totals(self._rows()))
        self.size = len(lines)
        numbers = np.array(lines, dtype=np.intp)
        self.columns = [
            Cells(self.path, f'column "{name}"', text, numbers, missing)
            for name, text in zip(self.header.names, texts, strict=True)
        ]
        self.marks = Marks(self.columns, self.layout.separator, columns.decimal)
        if self.layout.row_names:
            self._check_row_names()
        self._warn_of_guesses(lines)

    def column(self, name: str, key: str) -> Cells:
        return self.columns[self.header.find(name, key)]

    def _names(self) -> list[str]:
        layout = self.layout
        if layout.header is None:
            return [str(column + 1) for column in range(layout.width)]
        return [""] * layout.row_names + layout.header

    def _rows(self) -> Iterator[Record]:
        lines, layout = self.source.lines, self.layout
        width = len(self.header.names)
        # A logger that restarts writes its title and header again.
        heading = set(lines[: layout.start])
        for line, fields in records(self.path, lines, layout.start, layout.separator):
            text = lines[line - 1]
            if text in heading or fields == layout.header or not "".join(fields).strip():
                continue
            if text.startswith(("#", "```")) and (text.startswith("# ") or len(fields) != layout.width):
                continue
            if line == self.source.last_line and self._is_cut_short(text, fields):
                self.source.skip_last_line()
            else:
                yield line, fields if len(fields) == width else self._fit(line, fields)

    def _is_cut_short(self, text: str, fields: list[str]) -> bool:
        open_quote = text.count('"') % 2 and not well_quoted([text], self.layout.separator)
        return bool(open_quote) or len(fields) < min(filled(self.header.names), self.layout.width)

    def _fit(self, line: int, fields: list[str]) -> list[str]:
        """Allow for more or fewer separators at the end of a row than at the end of the header."""
        names = self.header.names
        if filled(fields) <= filled(names) <= len(fields):
            return (fields + [""] * len(names))[: len(names)]
        usual = "the header has" if self.layout.header and not self.layout.row_names else "other rows have"
        advice = "Add the missing fields, or remove the line."
        if len(fields) > len(names):
            advice = "Name every column, and put quotes around a value that holds the separator."
        raise InputError(
            f"{self.path}, line {line}: {len(fields)} field{'s' * (len(fields) != 1)}, "
            f"where {usual} {len(names)}. {advice}"
        )

    def _without_totals(self, rows: Iterator[Record]) -> Iterator[Record]:
        """Drop the row of totals that a spreadsheet has at its foot, unless "total" is a value above too."""
        last = next(rows, None)
        if last is None:
            return
        for row in rows:
            yield last
            last = row
        line, fields = last
        word = next(cell for cell in fields if cell.strip()).strip()
        above = self.source.lines[self.layout.start : line - 1]
        if _TOTALS.fullmatch(word) and not any(
            word in split(text, self.layout.separator) for text in above if word in text
        ):
            self.source.warn(line, "taken for a row of totals, and passed over.")
        else:
            yield last

    def _cut(self, rows: Iterator[Record]) -> tuple[list[str], list[int]]:
        """Return each column as one string, a cell a line: a string a cell takes ten times the room."""
        parts: list[list[str]] = [[] for _ in self.header.names]
        lines: list[int] = []
        while chunk := list(islice(rows, max(16, _CHUNK_CELLS // len(parts)))):
            lines.extend(line for line, _ in chunk)
            for part, cells in zip(parts, zip(*(fields for _, fields in chunk), strict=True), strict=True):
                part.append(_join(cells))
        return ["\n".join(part) for part in parts], lines

    def _warn_of_guesses(self, lines: Sequence[int]) -> None:
        source, layout = self.source, self.layout
        if layout.units_line:
            source.warn(layout.units_line, "taken for a row of units, and passed over.")
        if layout.rows_above:
            source.warn(
                layout.rows_above[0], "looks like data, but is above the header, and was passed over."
            )
        if layout.header is None and lines and _are_positions(source.lines[lines[0] - 1]):
            source.warn(lines[0], "read as a row. If it is a header, give the columns names with letters.")
        hashed = [line for line in lines if source.lines[line - 1].startswith("#")]
        if 0 < len(hashed) < len(lines):
            source.warn(hashed[0], 'read as a row. If it is a comment, put a space after the "#".')

    def _check_row_names(self) -> None:
        """If the extra field were the last one, every name would sit over the wrong column."""
        first = self.columns[0]
        names = first.split()
        if not names:
            return
        line = int(first.lines[0])
        quoted = all(self.source.lines[n - 1].startswith('"') for n in (self.layout.header_line, line))
        counts = all(name.strip().isdecimal() and len(name) < 9 for name in names)
        if len(set(names)) < len(names) or not (quoted or counts):
            raise InputError(
                f"{self.path}, line {line}: {self.layout.width} fields, where the header has "
                f"{self.layout.width - 1}. Name every column, and put quotes around a value that holds "
                "the separator."
            )
        if not quoted:
            self.source.warn(line, "the header is a field short, so the first field is taken for a row name.")


def _are_positions(text: str) -> bool:
    """pandas writes 0, 1, 2, ... over columns that have no names."""
    cells = re.findall(r"[^\s,;|\"]+", text)
    return any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))


def _join(cells: Sequence[str]) -> str:
    text = "\n".join(cells)
    if text.count("\n") < len(cells):
        return text
    return "\n".join(cell.replace("\n", " ") for cell in cells)
