"""One column's cells, and their conversion to numbers or words.

A column is gathered in pieces. One that can only be numbers is held as numbers; any other stays text
until the whole file has shown what the column is.
"""

import math
import zlib
from collections import Counter, deque
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import Literal

import numpy as np

from edgeopt.core.arrays import Array, Mask, distinct
from edgeopt.data.dataset import Mark
from edgeopt.data.source import Source
from edgeopt.data.table.header import clean
from edgeopt.data.table.numbers import (
    Missing,
    is_gap,
    is_number,
    mark_shown,
    may_hold_numbers,
    parse,
    tidy,
    value_of,
    values_of,
    written,
)
from edgeopt.errors import InputError

_HEAD_CELLS = 200
_MAX_DISTINCT = 10_000
_SWITCH = {"on", "off"}  # beside these, Home Assistant's "unknown" is no third state

Use = Literal["numbers", "words", "none"]


@dataclass(frozen=True, slots=True)
class Piece:
    """A chunk of one column's cells."""

    lines: Sequence[int]  # of each cell in the file
    held: bytes | Array
    place: int | None = None  # its row in a block that many columns share: smaller than a view for each

    @property
    def content(self) -> bytes | Array:
        """Compressed text with a cell a line, or numbers with NaN for a missing one."""
        return self.held if self.place is None or isinstance(self.held, bytes) else self.held[self.place]

    @property
    def text(self) -> str:
        return zlib.decompress(self.content).decode() if isinstance(self.content, bytes) else ""


class Cells:
    def __init__(
        self, source: Source, title: str, missing: Missing, declared: Mark | None = None, use: Use = "numbers"
    ) -> None:
        self.source, self.path = source, source.path
        self.title = title  # such as 'column "CO2"'
        self.missing, self.declared, self.use = missing, declared, use
        self.pieces: deque[Piece] = deque()
        self.shown: Mark | None = None  # the decimal mark of the first unambiguous cell
        self.unit: str | None = None  # that its cells had

    def add(self, lines: Sequence[int], cells: Sequence[str]) -> None:
        if (content := self.digest(cells)) is not None:
            self.pieces.append(Piece(lines, content))

    def digest(self, cells: Sequence[str]) -> bytes | Array | None:
        """Return the next cells as numbers or compressed text, to store.

        Of a column that is not used, only the first piece and the one that shows its decimal mark are kept.
        """
        text = "\n".join(cells)
        if text.count("\n") >= len(cells):
            text = "\n".join(cell.replace("\n", " ") for cell in cells)
        before, marks = self.shown, set(filter(tidy(text).__contains__, ".,"))
        if marks and not before and may_hold_numbers(text):
            self.shown = mark_shown(dict.fromkeys(cells), self.missing)
        if self.use == "none" and self.pieces and self.shown == before:
            return None
        mark = self.declared or self.shown
        if self.use == "numbers" and self.pieces and marks <= {mark} and not self.missing.is_stray(cells[0]):
            values = values_of(text, mark or ".", self.missing)
            if values is not None:
                return values
        return zlib.compress(text.encode(errors="replace"), 1)

    def texts(self) -> Iterator[str]:
        """Yield the pieces that are still text."""
        return (piece.text for piece in self.pieces if isinstance(piece.content, bytes))

    def distinct(self) -> Iterator[str]:
        """Yield the cells that are still text, in order, with few repeats."""
        return chain.from_iterable(dict.fromkeys(text.split("\n")) for text in self.texts())

    def __iter__(self) -> Iterator[str]:
        for piece in self.pieces:
            if isinstance(piece.content, bytes):
                yield from piece.text.split("\n")
            else:
                mark = self.declared or self.shown
                yield from ("" if math.isnan(v) else written(v, mark) for v in piece.content.tolist())

    def where(self, cell: str) -> str:
        """Return the file, line and column of the first cell with this text, and quote it."""
        lines = chain.from_iterable(piece.lines for piece in self.pieces)
        line = next(line for line, own in zip(lines, self, strict=True) if own == cell)
        return f"{self.source.at(line)}, {self.title}: {quote(cell)}"

    def first_word(self) -> str | None:
        return next(filter(self.missing.is_word, self.distinct()), None)

    def odd_words(self) -> Iterator[str]:
        """Yield the cells that are neither numbers nor gaps, in order, with few repeats."""
        for piece in self.pieces:
            if self._rough_values(piece) is None:
                yield from filter(self.missing.is_stray, dict.fromkeys(piece.text.split("\n")))

    def has_numbers(self) -> bool:
        return self._may_hold_numbers and self._tally.numbers > 0

    @cached_property
    def _may_hold_numbers(self) -> bool:
        return any(not isinstance(p.content, bytes) or may_hold_numbers(p.text) for p in self.pieces)

    def is_numeric(self) -> bool:
        """Tell whether the column is numeric.

        In doubt it is: a stray word is then an error, where a text column would be dropped.
        """
        return self._starts_numeric or (self.has_numbers() and self._tally.mostly_numbers())

    @cached_property
    def _starts_numeric(self) -> bool:
        head = _Tally()
        head.add(list(islice(self, _HEAD_CELLS)), self.missing)
        return head.mostly_numbers()

    @cached_property
    def _tally(self) -> "_Tally":
        tally = _Tally()
        for piece in self.pieces:
            if isinstance(piece.content, bytes):
                tally.add(piece.text.split("\n"), self.missing)
            else:
                tally.add_numbers(piece.content)
        return tally

    def numbers(self, mark: Mark, if_text: str = "") -> Array:
        """Return the values, with NaN for a missing one. `if_text` is the way out for a text column."""
        return np.concatenate([self.numbers_in(piece, mark, if_text) for piece in self.pieces])

    def numbers_in(self, piece: Piece, mark: Mark, if_text: str = "") -> Array:
        content = piece.content
        values = values_of(piece.text, mark, self.missing) if isinstance(content, bytes) else content
        if values is None:
            cell = next(c for c in piece.text.split("\n") if value_of(c, mark, self.missing) is None)
            raise InputError(self._fault(cell, mark, if_text))
        return self.missing.blanked(values)

    def present(self) -> Mask:
        """Mark the rows in which the cell is not missing, whatever it holds."""
        parts = []
        for piece in self.pieces:
            values = self._rough_values(piece)
            if values is None:
                cells = piece.text.split("\n")
                known = {cell: not (self._is_missing(cell) or is_gap(cell)) for cell in set(cells)}
                parts.append(np.fromiter(map(known.__getitem__, cells), bool, len(cells)))
            else:
                parts.append(~np.isnan(self.missing.blanked(values)))
        return np.concatenate(parts)

    def _rough_values(self, piece: Piece) -> Array | None:
        """Return a piece's numbers before the decimal mark is settled, or None if it has a word."""
        if not isinstance(content := piece.content, bytes):
            return content
        text = piece.text
        if self.missing.is_stray(text[: text.find("\n")] if "\n" in text else text):
            return None
        return values_of(text, self.declared or self.shown or ".", self.missing)

    def strays(self) -> dict[int, str]:
        """Return the cells that are no finite number under either decimal mark, and not missing, by line."""
        found: dict[int, str] = {}
        for piece in self.pieces:
            if isinstance(piece.content, bytes) and self._rough_values(piece) is None:
                cells = piece.text.split("\n")
                odd = {
                    c
                    for c in set(cells)
                    if value_of(c, ".", self.missing) is value_of(c, ",", self.missing) is None
                }
                found.update(
                    (line, cell) for line, cell in zip(piece.lines, cells, strict=True) if cell in odd
                )
        return found

    def blank(self, cells: Container[str]) -> None:
        self.rewrite(lambda cell: "" if cell in cells else cell)

    def rewrite(self, change: Callable[[str], str]) -> None:
        """Change each cell that is still text."""
        for _ in range(len(self.pieces)):
            piece = self.pieces.popleft()
            if isinstance(piece.content, bytes):
                cells = piece.text.split("\n")
                known = {cell: change(cell) for cell in dict.fromkeys(cells)}
                self.shown = self.shown or mark_shown(known.values(), self.missing)
                piece = Piece(
                    piece.lines, zlib.compress("\n".join(map(known.__getitem__, cells)).encode(), 1)
                )
            self.pieces.append(piece)
        for judgement in ("_tally", "_may_hold_numbers", "_starts_numeric"):
            vars(self).pop(judgement, None)

    def count_distinct(self, most: int, numbers_only: bool = False) -> int:
        """Count the values that are not missing, up to `most`."""
        seen: set[float | str] = set()
        for cell in _without_repeats(self):
            value = parse(cell, self.declared or self.shown or ".")
            if not (self._is_missing(cell) or (value is None and numbers_only)):
                seen.add(cell.strip() if value is None else value)
            if len(seen) >= most:
                break
        return len(seen)

    def _fault(self, cell: str, mark: Mark, if_text: str) -> str:
        value = parse(cell, mark)
        if value is None and is_number(cell):
            return (
                f'{self.where(cell)} is not a number with "{mark}" as the decimal mark. '
                "Use one mark throughout the column, and see that data.decimal, if set, names it."
            )
        fault = "a number" if value is None else "a finite number"
        size = sum(len(piece.lines) for piece in self.pieces)
        more = f" {if_text}" if if_text and self._tally.words > size / 3 else ""
        return (
            f"{self.where(cell)} is not {fault}. If it marks a missing value, add it to data.missing.{more}"
        )

    def words(self) -> list[str | None]:
        """Return the cells as text, with None for a missing one."""
        known = {cell: None if self._is_missing(cell) else clean(cell) or None for cell in set(self)}
        if {word.casefold() for word in known.values() if word} - {"unknown"} <= _SWITCH:
            known = {cell: None if word == "unknown" else word for cell, word in known.items()}
        return [known[cell] for cell in self]

    def _is_missing(self, cell: str) -> bool:
        value = parse(cell)
        value = parse(cell, ",") if value is None else value
        return cell in self.missing or (value is not None and self.missing.covers(value))


class _Tally:
    def __init__(self) -> None:
        self.numbers = self.words = 0
        self._numbers: set[str | float] = set()
        self._words: set[str] = set()

    def add(self, cells: list[str], missing: Missing) -> None:
        for cell, count in Counter(cells).items():
            if cell in missing or is_gap(cell):
                continue
            if is_number(cell):
                self.numbers += count
                if len(self._numbers) < _MAX_DISTINCT:
                    self._numbers.add(cell)
            else:
                self.words += count
                if len(self._words) <= _MAX_DISTINCT:
                    self._words.add(cell)

    def add_numbers(self, values: Array) -> None:
        values = values[~np.isnan(values)]
        self.numbers += len(values)
        self._numbers.update(distinct(values)[: _MAX_DISTINCT - len(self._numbers)].tolist())

    def mostly_numbers(self) -> bool:
        # By distinct values too: a sensor may have said "error" for most of its life.
        return self.numbers > 0 and (self.numbers >= self.words or len(self._numbers) >= len(self._words))


def _without_repeats(cells: Cells) -> Iterator[str]:
    for piece in cells.pieces:
        if isinstance(content := piece.content, bytes):
            yield from dict.fromkeys(piece.text.split("\n"))
        else:
            values = distinct(content[~np.isnan(content)]).tolist()
            yield from (written(value, cells.declared or cells.shown) for value in values)


def quote(cell: str) -> str:
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in cell.strip()[:40])
    return f'"{shown}{"…" * (len(cell.strip()) > 40)}"'
