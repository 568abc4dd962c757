"""LIBSVM's sparse format: `label index:value index:value ...`, where an absent value is zero."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from edgeopt.core.arrays import Array, Index
from edgeopt.data.cells import Cells, quote
from edgeopt.data.dataset import Columns, Mark
from edgeopt.data.numbers import Missing
from edgeopt.data.source import Source
from edgeopt.errors import InputError

INDEX = re.compile(r"[0-9]{1,18}")  # any longer would overflow an int64
_PAIR = re.compile(rf"{INDEX.pattern}:[^\s:]+")
_PAIRS = re.compile(rf"(?:{_PAIR.pattern}(?:\s+|$))*+")
_LABEL = re.compile(r"(?:([^\s:]+)(?:\s+|$))?(?:qid:\d+\s*)?")
# Strict enough that a table with times of day, such as "Mon 10:30,21.5", does not pass.
_TYPICAL = re.compile(
    r"[-+−]?[\d.,]+(e[-+]?\d+)?(\s+(qid|\d+):[^\s:;]+)+|([^\s:,;]+\s+)?(\d+:[^\s:,;]+(\s+|$))+", re.IGNORECASE
)
_CHUNK_ROWS = 2000

_Row = tuple[int, str, str]  # line, label, pairs


def is_libsvm(source: Source) -> bool:
    sample = [text for _, text in islice(_content(source), 1000)]
    typical = sum(bool(_TYPICAL.fullmatch(text)) for text in sample)
    other = sum(bool(re.search(r"[\s,;|:]", text)) for text in sample) - typical
    return typical > 0 and typical >= other


def _content(source: Source) -> Iterator[tuple[int, str]]:
    for line, text in enumerate(source.lines, 1):
        if (content := text.partition("#")[0].strip()) and not content.startswith("```"):
            yield line, content


class Sparse:
    """One LIBSVM file, kept sparse until the features are known."""

    def __init__(self, source: Source, columns: Columns) -> None:
        self.source = source
        self.path = source.path
        self.mark: Mark = columns.decimal or "."
        self._missing = Missing(columns.missing)
        rows = list(self._rows())
        self.size = len(rows)
        lines = np.array([line for line, _, _ in rows], dtype=np.intp)
        self.labels = self._cells("label", [label for _, label, _ in rows], lines)
        self._chunks = [self._entries(rows[at : at + _CHUNK_ROWS]) for at in range(0, self.size, _CHUNK_ROWS)]

    def indices(self) -> Iterator[int]:
        """Yield indices of the file, among which are its lowest and its highest."""
        for _, indices, _ in self._chunks:
            if len(indices):
                yield from (int(indices.min()), int(indices.max()))

    def line_of(self, index: int) -> int | None:
        found = (lines[indices == index] for lines, indices, _ in self._chunks)
        return next((int(lines[0]) for lines in found if len(lines)), None)

    def dense(self, features: Sequence[int]) -> Array:
        """Return the values at these indices, with NaN for a missing one."""
        wanted = np.array(features, dtype=np.int64)
        order = np.argsort(wanted)
        result = np.zeros((self.size, len(wanted)))
        for lines, indices, values in self._chunks:
            used = np.isin(indices, wanted)
            cells = [cell for cell, keep in zip(values.split("\n"), used.tolist(), strict=False) if keep]
            rows = np.searchsorted(self.labels.lines, lines[used])
            columns = order[np.searchsorted(wanted[order], indices[used])]
            entries = self._cells("value", cells, lines[used])
            self.check_marks(entries)
            result[rows, columns] = entries.numbers(self.mark)
        return result

    def check_marks(self, cells: Cells) -> None:
        """The format has no thousands separators, so "1,234" is a list of labels or a decimal comma."""
        other = "," if self.mark == "." else "."
        if other in cells.text:
            for cell in cells.split():
                if other in cell and cell not in self._missing:
                    raise InputError(
                        f'{cells.where(cell)} is not one number. If "{other}" is its decimal mark, '
                        f'set data.decimal = "{other}".'
                    )

    def _cells(self, title: str, cells: list[str], lines: Index) -> Cells:
        return Cells(self.path, title, "\n".join(cells), lines, self._missing)

    def _rows(self) -> Iterator[_Row]:
        for line, text in _content(self.source):
            start = _LABEL.match(text)
            assert start  # each of its parts is optional
            pairs = text[start.end() :]
            if _PAIRS.fullmatch(pairs):
                yield line, start[1] or "", pairs
                continue
            bad = next(pair for pair in pairs.split() if not _PAIR.fullmatch(pair))
            if line == self.source.last_line and re.fullmatch(r"\d+:?", bad) and pairs.split()[-1] == bad:
                self.source.skip_last_line()
            else:
                raise InputError(
                    f"{self.path}, line {line}: {quote(bad)} is not index:value, such as 3:0.5, "
                    "with an index of at most 18 digits. Mend or remove the line."
                )

    def _entries(self, rows: list[_Row]) -> tuple[Index, NDArray[np.int64], str]:
        """Return each entry's line, its index, and its value as a line of text."""
        tokens = " ".join(pairs for _, _, pairs in rows).replace(":", " ").split()
        indices = np.fromiter(map(int, tokens[0::2]), np.int64)
        lines = np.repeat([line for line, _, _ in rows], [pairs.count(":") for _, _, pairs in rows])
        order = np.lexsort((indices, lines))
        again = order[1:][(np.diff(lines[order]) == 0) & (np.diff(indices[order]) == 0)]
        if len(again):
            raise InputError(
                f"{self.path}, line {lines[again[0]]}: index {indices[again[0]]} is given twice. Keep one."
            )
        return lines, indices, "\n".join(tokens[1::2])
