"""Find a table's separator and header from its first lines.

Each separator is tried, and the one that gives the most convincing table wins. The names that the job
asks for are the strongest evidence, both for the separator and for which line is the header.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.csv.fields import GAPS, SPACES, Record, filled, split
from edgeopt.data.formats.csv.names import STAMP, joined, lack_only_last, repeats
from edgeopt.data.formats.csv.sample import first_lines
from edgeopt.data.table.header import fold
from edgeopt.data.table.numbers import Missing, is_number
from edgeopt.data.table.rules import ColumnRules
from edgeopt.data.table.units import is_quantity

_SEPARATORS = ("\t", ";", ",", "|", SPACES, GAPS)  # the first wins a tie
_MAX_UNIT_ROWS = 4
_TYPES = re.compile(
    r"analog|digital|counter|status|(u?int|float)\d*|double|real|number|numeric|avg|smp|tot", re.IGNORECASE
)
_BLANK = re.compile(r"\s")
_DECLARED = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%µμ²³Ω].*|deg ?[CF]?|pp[mb]|hPa|lu?x|rpm|psi|cm|dB[mA]?|[mk]?[CFKgms]"
    r"|[mkM]?([VAW]|[AW]h|Pa|Hz|bar|Nm|Ohm)|[umk]?[mglLW]/(s2?|h|min|m[23]|[lL]|kg)"
)
_FROM_R = re.compile(r'"\d+".*[,;\s](-?[\d.]+|NA)([,;\s]|$)')  # a quoted row name, and a bare number
_QUOTED_TEXT = re.compile(r'(?<=[,;\s])"[^"]*"')


@dataclass(frozen=True)
class Layout:
    separator: str
    width: int  # of a usual row
    header: list[str] | None
    header_line: int
    start: int  # the number of lines above the first row
    units_line: int | None
    row_names: bool  # the rows have one field more than the header, as R writes them
    rows_above: Sequence[int] = ()  # lines above the header that look like data
    unfilled: int = 0  # the names at the header's end for which the usual row has no fields


def find_layout(lines: Sequence[str], options: ReadOptions, missing: Missing, known: str | None) -> Layout:
    sample = list(first_lines(lines)) or [(1, "")]
    separators: Sequence[str] = [known] if known else _SEPARATORS
    if not known and len(sample) > 1 and (declared := _DECLARED.fullmatch(sample[0][1])):
        separators, sample = [declared[1]], sample[1:]
    text = "".join(line for _, line in sample)
    absent = [own for own in separators if own[0] not in text and not (own[0] == " " and _BLANK.search(text))]
    separators = [own for own in separators if own not in absent[1:]]  # these would all give one column
    renamed = ColumnRules(options).renamed
    trials = (_Trial(sample, separator, options.named, missing, renamed) for separator in separators)
    return max(trials, key=_Trial.score).layout(options.row_names)


class _Trial:
    """The sample as one separator splits it."""

    def __init__(
        self,
        sample: list[tuple[int, str]],
        separator: str,
        wanted: Collection[str],
        missing: Missing,
        renamed: Callable[[str], str],
    ) -> None:
        self.separator = separator
        self.wanted = {fold(name) for name in wanted}
        self.is_word, self.is_number, self.fold = (
            cache(missing.is_stray),
            cache(is_number),
            lru_cache(1000)(lambda name: fold(renamed(name))),
        )
        self.is_quantity = cache(is_quantity)
        self.texts = dict(sample)
        self.comments = {number for number, line in sample if line.startswith("#")}
        # numpy.savetxt writes its header as a comment.
        self.records = [(number, split(line.removeprefix("# "), separator)) for number, line in sample]
        self.plain = [record for record in self.records if record[0] not in self.comments] or self.records
        self.width = self._usual_width()
        self.body = [record for record in self.plain if len(record[1]) == self.width]
        self.numeric = [column for column in range(self.width) if self._is_numeric(column)]
        self.header = self._named_header() or self._likely_header()
        self.header = self._two_line_header() or self.header
        self.unfilled = self._unfilled()

    def score(self) -> tuple[float, ...]:
        names = self.header[1] if self.header else []
        cells = [cell for _, fields in self.body for cell in fields if cell.strip()]
        asked = len(self._asked_for(names)) if any(map(self.is_word, names)) else 0
        regular = self._regular_share()
        fits = bool(names) and (regular > 0.5 or self._is_from_r(self.body[-1:]))
        return (
            asked,
            bool(self.numeric),
            asked and fits,  # so that "1,5" under one name is one number
            self.width > 1,
            fits,
            regular > 0.9,
            sum(map(self.is_quantity, cells)) / max(len(cells), 1),
        )

    def _regular_share(self) -> float:
        """Return the share of rows that match the header, whatever separators end them."""
        if self.header is None:
            return len(self.body) / len(self.plain)
        line, names = self.header
        rows = [fields for number, fields in self.plain if number > line]
        least = filled(names) - self.unfilled
        return sum(least <= len(row) and filled(row) <= len(names) for row in rows) / max(len(rows), 1)

    def layout(self, row_names: bool | None) -> Layout:
        if self.header is None:
            start = self._first_headerless_line() - 1
            return Layout(self.separator, self.width, None, 0, start, None, False)
        line, names = self.header
        below = [record for record in self.plain if record[0] > line]
        units = None
        if line in self.comments and line + 1 in self.comments:  # as NOAA's buoys write "#YY" over "#yr"
            fields = dict(self.records)[line + 1]
            units = line + 1 if len(fields) == len(names) and self._is_units(fields) else None
        for number, fields in below[
            :_MAX_UNIT_ROWS
        ]:  # some loggers give types, units and statistics a line each
            if not (self._is_units(fields) or self._is_types(fields)) or sorted(map(fold, fields)) == sorted(
                map(fold, names)
            ):
                break
            units = number
        if self.width != len(names) + 1:
            row_names = False
        elif row_names is None:
            row_names = self._has_extra_field(names, below)
        above = [number for number, fields in self.body if number < line and self._is_full_row(fields)]
        start = (units or line) + self.texts[units or line].count("\n")
        return Layout(self.separator, self.width, names, line, start, units, row_names, above, self.unfilled)

    def _unfilled(self) -> int:
        """Count the names at the header's end that the rows have no fields for, as of sensors that are not fitted."""
        # Between spaces, or with a unit for a name, it is likelier that a name holds the separator.
        if self.header is None or self.separator in (SPACES, GAPS) or self.width < 2:
            return 0
        line, names = self.header[0], self.header[1][: filled(self.header[1])]
        if len(names) <= self.width or any(len(name) > 1 and _UNIT.fullmatch(name.strip()) for name in names):
            return 0
        rows = [fields for number, fields in self.plain if number > line and any(map(self.is_number, fields))]
        short = [fields for fields in rows if len(fields) == self.width]
        full = [fields for fields in rows if len(fields) >= len(names)]
        return len(names) - self.width if len(short) > 1 and lack_only_last(names, short, full) else 0

    def _two_line_header(self) -> Record | None:
        """Join two lines of names, if that gives the names that the job asks for, or tells repeated ones apart."""
        names = self.header[1] if self.header else []
        best, found = (len(self._asked_for(names)), -repeats(names)), None
        for (above, upper), (line, lower) in pairwise(self.plain):
            if len(lower) == self.width and self._is_row(lower):
                break
            if line != above + 1 or not self._fits(lower) or not 1 < filled(upper) <= len(lower):
                continue
            if any(map(self.is_number, upper)) or self._is_data(lower):
                continue
            both = joined(upper, lower)
            rank = len(self._asked_for(both)), -repeats(both)
            if rank[0] > best[0] or (rank > best and lower is names):
                best, found = rank, (line, both)
        return found

    def _is_data(self, fields: list[str]) -> bool:
        """Tell whether the line is a row, whatever words it has: it has a time where the rows have theirs."""
        last = self.body[-1][1] if self.body else []
        if any(
            STAMP.fullmatch(cell) and STAMP.fullmatch(below)
            for cell, below in zip(fields, last, strict=False)
        ):
            return True
        words = fields[0].split() if len(fields) == 1 else []  # a row that another separator would split
        return sum(map(self.is_number, words)) > max(1, len(words) / 2)

    def _is_types(self, fields: list[str]) -> bool:
        """Tell whether the row gives each column's type, such as "Analog"."""
        over_numbers = [fields[column].strip() for column in self.numeric if column < len(fields)]
        if any(self.is_number(cell) or STAMP.fullmatch(cell) for cell in fields):
            return False
        return any(map(_TYPES.fullmatch, over_numbers))

    def _has_extra_field(self, names: list[str], rows: list[Record]) -> bool:
        """Tell row names from a separator at the end of each row, even where the last column is blank."""
        longer = sum(filled(fields) > filled(names) for _, fields in rows)
        return longer > len(rows) / 2 or self._is_from_r(rows)

    def _is_from_r(self, rows: list[Record]) -> bool:
        return all(_FROM_R.match(_QUOTED_TEXT.sub("", self.texts[number])) for number, _ in rows)

    def _is_full_row(self, fields: list[str]) -> bool:
        return len(self.numeric) > 1 and all(self.is_number(fields[column]) for column in self.numeric)

    def _usual_width(self) -> int:
        """Return the usual number of fields.

        Lines are weighted by their cells, so that export details such as "Rows,3" do not outvote a short
        table.
        """
        rows = [fields for _, fields in self.plain]
        cells: Counter[int] = Counter()
        for fields in [fields for fields in rows if any(map(self.is_quantity, fields))] or rows:
            cells[len(fields)] += len(fields)
        return max(cells, key=cells.__getitem__)

    def _is_numeric(self, column: int) -> bool:
        cells = [fields[column] for _, fields in self.body[len(self.body) // 2 :]]
        words = sum(self.is_word(cell) and not self.is_quantity(cell) for cell in cells)
        return sum(map(self.is_quantity, cells)) >= max(1, words)

    def _asked_for(self, fields: list[str]) -> set[str]:
        return self.wanted.intersection(map(self.fold, fields))

    def _fits(self, fields: list[str]) -> bool:
        return filled(fields) <= self.width <= len(fields) + 1

    def _words(self, fields: list[str]) -> int:
        return len(set(filter(self.is_word, fields)))

    def _named_header(self) -> Record | None:
        """Return the line that holds the names which the job asks for."""

        def rank(record: Record) -> tuple[int, ...]:
            fields = record[1]
            asked = len(self._asked_for(fields))
            return asked, self._fits(fields), record[0] not in self.comments, self._words(fields)

        named = [
            record
            for record in self.records
            if not all(map(self.is_number, self._asked_for(record[1]))) and not self._is_data(record[1])
        ]
        if self.body and self._names_are_numbers(self.body[0][1]) and not self._is_data(self.body[0][1]):
            named.insert(0, self.body[0])
        best = max(named, key=rank, default=None)
        # A title may be the very word that names the target.
        return best if best is None or self._fits(best[1]) else self._likely_header() or best

    def _names_are_numbers(self, fields: list[str]) -> bool:
        """Tell years or wavelengths in a header from a first row that happens to hold a column's number."""
        asked = self._asked_for(fields)
        if asked != self.wanted:
            return False
        positions = {str(column + 1) for column in range(self.width)}
        return not asked <= positions and len(asked) + self._words(fields) > 1

    def _likely_header(self) -> Record | None:
        """Return the wordiest line above the first row of numbers."""
        above = []
        for record in self.plain:
            fields = record[1]
            if len(fields) == self.width and self._is_row(fields):
                break
            if self._fits(fields) and self._is_names(fields) and not self._is_data(fields):
                above.append(record)
        return max(above, key=lambda record: self._words(record[1]), default=None)

    def _is_row(self, fields: list[str]) -> bool:
        return sum(self.is_quantity(fields[column]) for column in self.numeric) > len(self.numeric) / 2

    def _is_names(self, fields: list[str]) -> bool:
        over_numbers = [fields[column] for column in self.numeric if column < len(fields)] or fields
        return sum(map(self.is_word, over_numbers)) > sum(map(self.is_number, over_numbers))

    def _is_units(self, fields: list[str]) -> bool:
        """Tell whether the row holds units. One unknown word is not enough: it may be a fault in the first row."""
        if any(_UNIT.fullmatch(cell.strip()) for cell in fields) and self._words(fields) > 1:
            fields = ["" if cell.strip() == "1" else cell for cell in fields]  # the unit of a ratio
        if any(self.is_quantity(cell) or re.match(r"\d\d", cell) for cell in fields):
            return False
        if len(fields) > 1 and set("".join(fields).replace(" ", "")) == {"-"}:
            return True
        over_numbers = [fields[column].strip() for column in self.numeric if column < len(fields)]
        words = set(filter(self.is_word, over_numbers))
        return len(words) > 1 or any(map(_UNIT.fullmatch, words))

    def _first_headerless_line(self) -> int:
        """Return the first line of a table with no header, skipping a title but not a faulty row."""
        for number, fields in self.plain:
            if len(fields) == self.width or self.is_number(fields[0]):
                return number
        return 1
