"""A table from any source, as a column of cells under each name."""

from array import array
from collections.abc import Iterable, Sequence

import numpy as np

from edgeopt.core.arrays import Array, Mask
from edgeopt.data.dataset import Mark, ReadOptions
from edgeopt.data.limits import MAX_COLUMNS
from edgeopt.data.rows import scratch
from edgeopt.data.source import Source
from edgeopt.data.table.cells import Cells, Piece, Use
from edgeopt.data.table.decimal_mark import Marks
from edgeopt.data.table.header import Header, clean, endings, fold
from edgeopt.data.table.rules import ColumnRules
from edgeopt.errors import InputError

CHUNK_CELLS = 16_000


def chunk_rows(width: int) -> int:
    """Return how many rows to read at once: few enough to hold as strings, and enough to amortise a Piece."""
    width = max(width, 1)
    return max(
        1, min(CHUNK_CELLS // width, CHUNK_CELLS // 10), min(32 * CHUNK_CELLS // width, CHUNK_CELLS // 128)
    )


def check_width(place: object, width: int) -> None:
    if width > MAX_COLUMNS:
        raise InputError(
            f"{place}: {width:,} columns are more than the limit of {MAX_COLUMNS:,}. "
            "Save only those that you need, or use LIBSVM format."
        )


class Sheet:
    def __init__(
        self, source: Source, options: ReadOptions, names: Sequence[str], separator: str = ""
    ) -> None:
        check_width(source.path, len(names))
        self.source, self.path = source, source.path
        self.header = Header(source)
        self.columns: list[Cells] = []
        self.marks = Marks(self.columns, separator, options.decimal)
        self.size = 0
        self.times: Array | None = None  # each row's, in Unix seconds, if its source gives them apart
        self.logs_changes = False  # it was joined from series whose values hold until the next
        self.row_names = False  # the first column holds them
        self.aside: dict[str, str] = {}  # what the file holds that is not a feature by default, and why
        self._options, self._rules = options, ColumnRules(options)
        self._sources: dict[str, str] = {}  # by a column's name, the file's name for it
        self._named = set(map(fold, options.named))
        self._worded = {fold(name) for name in (options.split_by, *options.categorical) if name}
        self._blanks: list[Piece] = []  # the rows so far, for a column that starts late
        for name in names:
            self.add_column(name)

    def add_column(self, name: str) -> None:
        """Add a column under the name that the file gives it. `data.rename` is applied here."""
        own, name = name, self._rules.renamed(name)
        if (
            self._options.rename
            and (other := self._sources.setdefault(clean(name), own)) != own
            and name.strip()
        ):
            raise InputError(
                f'{self.path}: data.rename gives "{other}" and "{own}" the one name "{name}". '
                "Give each a name of its own."
            )
        self.header.add(name)
        title = f'column "{clean(name)}"'
        self.columns.append(
            Cells(self.source, title, self._rules.missing(name), self._options.decimal, self._use(name))
        )
        self.columns[-1].pieces.extend(self._blanks)

    def _use(self, name: str) -> Use:
        spellings = {fold(ending) for ending in (name, *endings(name))}
        if spellings & self._worded:
            return "words"
        time = self._options.time
        if time and (not time.column or spellings & set(map(fold, time.column))):
            return "numbers"  # with no time.column, any column may turn out to be the time
        by_default = self._options.features is None and name not in self._options.exclude
        return "numbers" if by_default or self._options.whole or spellings & self._named else "none"

    def add_rows(self, lines: Sequence[int], columns: Iterable[Sequence[str] | Array]) -> None:
        """Each column comes as text, or as numbers that are finite or NaN."""
        count = len(lines)
        gapless = lines[-1] - lines[0] == count - 1
        lines = range(lines[0], lines[-1] + 1) if gapless else array("q", lines)
        numbers: list[tuple[Cells, Array]] = []
        for cells, own in zip(self.columns, columns, strict=True):
            content = own if isinstance(own, np.ndarray) else cells.digest(own)
            if isinstance(content, bytes):
                cells.pieces.append(Piece(lines, content))
            elif content is not None and (cells.use != "none" or not cells.pieces):
                numbers.append((cells, content))
        block = scratch(len(numbers) * count).reshape(-1, count)
        for place, (cells, values) in enumerate(numbers):
            block[place] = values
            cells.pieces.append(Piece(lines, block, place))
        self._blanks.append(Piece(lines, np.broadcast_to(np.nan, count)))
        self.size += count

    @property
    def units(self) -> dict[str, str]:
        """By column, the unit that its cells had."""
        return {
            name: cells.unit
            for name, cells in zip(self.header.names, self.columns, strict=True)
            if cells.unit
        }

    def column(self, name: str, key: str) -> Cells:
        return self.columns[self.header.find(name, key)]

    def take(self, used: Sequence[tuple[Cells, Mark]], keep: Mask, width: int) -> Array:
        """Return these rows of these columns, and then zeros up to `width`. The sheet is used up."""
        for cells in set(self.columns) - {cells for cells, _ in used}:
            cells.pieces.clear()
        count = int(np.count_nonzero(keep))
        rows = scratch(count * width).reshape(count, width)
        seen = filled = 0
        for blank in self._blanks if used else ():
            kept = keep[seen : seen + len(blank.lines)]
            block = np.array([cells.numbers_in(cells.pieces.popleft(), mark) for cells, mark in used]).T[kept]
            rows[filled : filled + len(block), : len(used)] = block
            seen, filled = seen + len(kept), filled + len(block)
        return rows
