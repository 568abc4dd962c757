"""Decide whether a column's decimal mark is a point or a comma.

"12,5" and "1,234.5" show their mark. "1,234" does not, and a wrong guess is out by a factor of 1,000.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

from edgeopt.data.dataset import Mark
from edgeopt.data.table.cells import Cells
from edgeopt.data.table.numbers import is_marked, may_hold_numbers, readings, tidy
from edgeopt.errors import InputError


class Marks:
    def __init__(self, columns: Sequence[Cells], separator: str, declared: Mark | None) -> None:
        self._columns = columns
        self.separator = separator
        self._declared = declared
        self.usual: Mark | None = None  # for a file that shows no mark: that of the training files

    def of(self, column: Cells) -> Mark:
        if self._declared:
            return self._declared
        shown = column.shown
        other = "," if shown == "." else "."
        for cell in _marked(column, other if shown else ""):
            if len(set(readings(cell).values())) == 2:
                written: Mark = "," if "," in tidy(cell) else "."
                return written if written == shown else self._from_file(column, cell, written, shown)
        return shown or "."

    def _from_file(self, column: Cells, cell: str, written: Mark, shown: Mark | None) -> Mark:
        """Settle a cell such as "1,234" by the rest of the file."""
        marks = self.in_file | ({shown} if shown else set())
        # Between commas, a comma in some other column may as well be part of a list.
        doubtful = marks == {","} and written == "." and self.separator == "," and not shown
        if len(marks) == 1 and not doubtful:
            return marks.pop()
        if not marks and self.usual:
            return self.usual
        # Semicolons are the habit of the countries that write a thousand as 1.000.
        if not marks and written == "." and self.separator != ";" and not _has_hundreds(column):
            return "."
        values = readings(cell)
        raise InputError(
            f"{column.where(cell)} could be {values['.']:g} or {values[',']:g}. "
            'Set data.decimal to "." for the first, or to "," for the second.'
        )

    @cached_property
    def in_file(self) -> set[Mark]:
        return {column.shown for column in self._columns if column.shown and column.is_numeric()}


def _has_hundreds(column: Cells) -> bool:
    """Look for whole numbers such as 902 and 870, beside which 1.241 may mean 1241. One alone may be a code."""
    cells = (cell.strip() for cell in column.distinct() if cell not in column.missing)
    return len({cell for cell in cells if len(cell) == 3 and cell.isdecimal()}) > 1


def _marked(column: Cells, mark: str) -> Iterator[str]:
    """Yield the cells that may be numbers with a mark, if the column has this mark anywhere."""
    if any(mark in tidy(text) and may_hold_numbers(text) for text in column.texts()):
        yield from (cell for cell in column.distinct() if is_marked(cell) and cell not in column.missing)
