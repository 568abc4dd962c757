"""One file's rows, held in little memory until all files of its table are read."""

import sys
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import Mark
from edgeopt.data.source import NAMED_LINES, Source
from edgeopt.data.table.sheet import Sheet

Column = list[str] | Array  # as `Sheet.add_rows` takes it
_FILE = 1 << 40  # a joined table's line is its file's number times this, plus the line in that file


@dataclass
class Joined(Source):
    """The source of a joined table. Its messages still name the file and the line that they are about."""

    files: Sequence[Source] = ()

    @classmethod
    def of(cls, path: Path, files: Sequence[Source]) -> "Joined":
        return cls(
            path,
            cut_short=sum(file.cut_short for file in files),
            guessed_encoding=any(file.guessed_encoding for file in files),
            files=files,
        )

    def skipped(self, lines: Sequence[int], count: int) -> str:
        if count == 1:
            return super().skipped(lines, count)
        more = f"; and {count - NAMED_LINES:,} more" * (count > NAMED_LINES)
        return f"{count:,} damaged rows were skipped: {'; '.join(map(self.at, lines[:NAMED_LINES]))}{more}."

    def at(self, line: int) -> str:
        return self.files[line // _FILE].at(line % _FILE)


@dataclass(slots=True)
class Part:
    source: Source
    names: list[str]
    chunks: list[tuple[Sequence[int], list[bytes | Array]]]  # the lines, and each column's cells
    size: int
    numbered: bool  # it has no header
    marks: set[Mark]
    aside: dict[str, str]
    times: Array | None  # if its source gives them apart
    units: dict[str, str]
    places: list[int] = field(default_factory=list)  # of its columns in the joined table

    @classmethod
    def of(cls, sheet: Sheet) -> "Part":
        chunks = [
            (pieces[0].lines, [piece.content for piece in pieces])
            for pieces in zip(*(cells.pieces for cells in sheet.columns), strict=True)
        ]
        marks = {cells.shown for cells in sheet.columns if cells.shown}
        marks = sheet.marks.in_file if "," in marks else marks
        names = list(map(sys.intern, sheet.header.names))
        return cls(
            sheet.source,
            names,
            chunks,
            sheet.size,
            sheet.header.numbered,
            marks,
            sheet.aside,
            sheet.times,
            sheet.units,
        )

    def rows(self, number: int) -> Iterator[tuple[slice, Array, dict[int, Column]]]:
        """Yield each chunk: which rows it holds, their lines in the joined table, and its columns by place."""
        first = 0
        for lines, columns in self.chunks:
            cells = dict(zip(self.places, map(_cells, columns), strict=True))
            yield slice(first, first + len(lines)), np.array(lines) + number * _FILE, cells
            first += len(lines)


def _cells(content: bytes | Array) -> Column:
    return zlib.decompress(content).decode().split("\n") if isinstance(content, bytes) else content
