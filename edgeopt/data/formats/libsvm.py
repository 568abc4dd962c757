"""LIBSVM's sparse format: `label index:value index:value ...`, where an absent value is zero."""

import re
from array import array
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeopt.core.arrays import Array, Index, Mask
from edgeopt.core.sparse import SparseRows, starts_of
from edgeopt.data.dataset import Mark, ReadOptions
from edgeopt.data.limits import MAX_FEATURES, MAX_SPARSE_FEATURES
from edgeopt.data.rows import Rows, scratch
from edgeopt.data.stream.lines import Lines
from edgeopt.data.table.cells import Cells, quote
from edgeopt.data.table.numbers import Missing, values_of
from edgeopt.errors import InputError

_INDEX = re.compile(r"[0-9]{1,18}")  # any longer would overflow an int64
_PAIR = re.compile(rf"{_INDEX.pattern}:[^\s:]+")
_PAIRS = re.compile(rf"(?:{_PAIR.pattern}(?:\s+|$))*+")
_LABEL = re.compile(r"(?:([^\s:]+)(?:\s+|$))?(?:qid:\d+\s*)?")
# Strict enough that a table with times of day, such as "Mon 10:30,21.5", does not pass.
_TYPICAL = re.compile(
    r"[-+−]?[\d.,]+(e[-+]?\d+)?(\s+(qid|\d+):[^\s:;]+)++|([^\s:,;]+\s+)?(\d+:[^\s:,;]+(\s+|$))++",
    re.IGNORECASE,
)
_UNFINISHED = re.compile(r"(^|:)[-+]$|\d[eE][-+]?$")
_CHUNK_SIZE = 300_000  # in characters

_Row = tuple[int, str, str]  # line, label, pairs


class _Chunk(NamedTuple):
    counts: NDArray[Any]  # of entries in each row; this and the next are of the smallest type that fits
    indices: NDArray[Any]
    values: Array

    def owners(self) -> Index:
        return np.repeat(np.arange(len(self.counts)), self.counts.astype(np.intp))


def is_libsvm(head: Sequence[str]) -> bool:
    sample = [text for _, text in _content(head)]
    typical = sum(bool(_TYPICAL.fullmatch(text)) for text in sample)
    other = sum(bool(re.search(r"[\s,;|:]", text)) for text in sample) - typical
    return typical > 0 and typical >= other


def _content(lines: Iterable[str]) -> Iterator[tuple[int, str]]:
    for line, text in enumerate(lines, 1):
        if (content := text.partition("#")[0].strip()) and not content.startswith("```"):
            yield line, content


def to_indices(path: Path, names: Sequence[str], key: str) -> list[int]:
    indices: dict[int, None] = {}
    for name in names:
        if not _INDEX.fullmatch(name.strip()):
            raise InputError(
                f'{path} has no column "{name}" ({key}). It is in LIBSVM format, '
                'whose features are named by their index, such as "3".'
            )
        if int(name) in indices:
            raise InputError(f'"{name}" is listed twice ({key}). List it once.')
        indices[int(name)] = None
    return list(indices)


class Sparse:
    """One LIBSVM file: its entries at the indices that are asked for."""

    def __init__(self, lines: Lines, options: ReadOptions, key: str = "data.features") -> None:
        self.source, self.path = lines.source, lines.source.path
        self.mark: Mark = options.decimal or "."
        self.size = 0
        self.lowest, self.highest = 1, 0
        self._missing = Missing(options.missing)
        self.labels = Cells(self.source, "label", self._missing, self.mark)
        self._excluded = np.array(to_indices(self.path, options.exclude, "data.exclude"), np.int64)
        self._listed = (
            None
            if options.features is None
            else np.array(to_indices(self.path, options.features, key), np.int64)
        )
        self._chunks: deque[_Chunk] = deque()
        rows, size = [], 0
        for row in self._rows(lines):
            rows.append(row)
            if (size := size + len(row[2]) + 20) > _CHUNK_SIZE:
                self._add(rows)
                rows, size = [], 0
        if rows:
            self._add(rows)

    def gaps(self) -> tuple[Mask, dict[str, int]]:
        """Mark the rows that have a missing value, and count those values by feature."""
        lacking, indices = [], []
        for chunk in self._chunks:
            gaps = np.isnan(chunk.values)
            lacking.append(np.bincount(chunk.owners()[gaps], minlength=len(chunk.counts)) > 0)
            indices.append(chunk.indices[gaps].astype(np.int64))
        found, counts = np.unique(np.concatenate(indices), return_counts=True)
        return np.concatenate(lacking), dict(zip(map(str, found.tolist()), counts.tolist(), strict=True))

    def take(self, features: Sequence[str], keep: Mask) -> Rows:
        """Return these rows, with the features in this order. The file is used up."""
        width, entries = len(features), sum(len(chunk.values) for chunk in self._chunks)
        parts, done = self._parts(features, keep), 0
        if width <= MAX_FEATURES:
            rows = np.empty((np.count_nonzero(keep), width))
            for part in parts:
                rows[done : done + len(part)] = part.dense()
                done += len(part)
            return rows
        counts, columns, values = [], np.empty(entries, np.intp), np.empty(entries)
        for part in parts:
            span = slice(done, done + len(part.values))
            columns[span], values[span], done = part.columns, part.values, span.stop
            counts.append(np.diff(part.starts))
        return SparseRows(starts_of(np.concatenate(counts)), columns[:done], values[:done], width)

    def _parts(self, features: Sequence[str], keep: Mask) -> Iterator[SparseRows]:
        wanted = np.fromiter(map(int, features), np.int64, len(features))
        order = np.argsort(wanted)
        wanted = wanted[order]
        while self._chunks:
            counts, indices, values = self._chunks.popleft()
            columns = order[np.searchsorted(wanted, indices.astype(np.int64))]
            yield SparseRows(starts_of(counts), columns, values, len(wanted))[keep[: len(counts)]]
            keep = keep[len(counts) :]

    def check_marks(self, cells: Cells) -> None:
        """Refuse the other decimal mark.

        LIBSVM has no thousands separators, so "1,234" is a list of labels or a decimal comma.
        """
        other = "," if self.mark == "." else "."
        for cell in cells.distinct():
            if other in cell and cell not in self._missing:
                raise InputError(
                    f'{cells.where(cell)} is not one number. If "{other}" is its decimal mark, '
                    f'set data.decimal = "{other}".'
                )

    def _rows(self, lines: Lines) -> Iterator[_Row]:
        for line, text in _content(lines):
            if line == lines.last and lines.unended and _UNFINISHED.search(text):
                lines.skip_last()
                continue
            start = _LABEL.match(text)
            assert start  # each of its parts is optional
            pairs = text[start.end() :]
            if _PAIRS.fullmatch(pairs):
                yield line, start[1] or "", pairs
                continue
            bad = next(pair for pair in pairs.split() if not _PAIR.fullmatch(pair))
            if line == lines.last and re.fullmatch(r"\d+:?", bad) and pairs.split()[-1] == bad:
                lines.skip_last()
            else:
                raise InputError(
                    f"{self.path}, line {line}: {quote(bad)} is not index:value, such as 3:0.5, "
                    "with an index of at most 18 digits. Mend or remove the line."
                )

    def _add(self, rows: list[_Row]) -> None:
        numbers = array("q", (line for line, _, _ in rows))
        self.labels.add(numbers, [label for _, label, _ in rows])
        tokens = " ".join(pairs for _, _, pairs in rows).replace(":", " ").split()
        indices, cells = np.fromiter(map(int, tokens[0::2]), np.int64), tokens[1::2]
        owners = np.repeat(np.arange(len(rows)), [pairs.count(":") for _, _, pairs in rows])
        lines = np.array(numbers)[owners]
        self._check_indices(lines, indices)
        used = ~np.isin(indices, self._excluded)
        if self._listed is not None:
            used &= np.isin(indices, self._listed)
        if not used.all():
            cells = [cell for cell, keep in zip(cells, used.tolist(), strict=True) if keep]
        values = scratch(len(cells))
        if cells:
            values[:] = self._values(cells, lines[used])
        counts = np.bincount(owners[used], minlength=len(rows))
        self._chunks.append(_Chunk(_narrowed(counts), _narrowed(indices[used]), values))
        self.size += len(rows)

    def _check_indices(self, lines: Index, indices: NDArray[np.int64]) -> None:
        order = np.lexsort((indices, lines))
        again = order[1:][(np.diff(lines[order]) == 0) & (np.diff(indices[order]) == 0)]
        if len(again):
            raise InputError(
                f"{self.path}, line {lines[again[0]]}: index {indices[again[0]]} is given twice. Keep one."
            )
        self.lowest = int(indices.min(initial=self.lowest))
        self.highest = int(indices.max(initial=self.highest))
        count = self.highest - self.lowest + 1
        if self._listed is None and count > MAX_SPARSE_FEATURES + len(self._excluded):
            raise InputError(
                f"{self.path}, line {lines[indices.argmax()]}, index {self.highest}: {count:,} features are more "
                f"than the limit of {MAX_SPARSE_FEATURES:,}. Choose some with data.features."
            )

    def _values(self, cells: list[str], lines: Index) -> Array:
        text = "\n".join(cells)
        values = (
            None if ("," if self.mark == "." else ".") in text else values_of(text, self.mark, self._missing)
        )
        if values is not None:
            return np.where(np.isin(values, self._missing.codes), np.nan, values)
        entries = Cells(self.source, "value", self._missing, self.mark)
        entries.add(lines.tolist(), cells)
        self.check_marks(entries)
        return entries.numbers(self.mark)


def _narrowed(counts: NDArray[Any]) -> NDArray[Any]:
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))
