"""Read delimited text (CSV, TSV) into columns, skipping the lines that are not rows."""

import re
from collections import deque
from collections.abc import Iterator
from itertools import chain, islice

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.csv.bulk import Bulk
from edgeopt.data.formats.csv.fields import SPACES, Feed, Record, filled, records, split, well_quoted
from edgeopt.data.formats.csv.footer import is_unfinished, without_notes, without_totals
from edgeopt.data.formats.csv.layout import Layout, find_layout
from edgeopt.data.formats.csv.names import numbered
from edgeopt.data.formats.csv.restarts import Restarts
from edgeopt.data.formats.csv.rownames import check_row_names, check_trailing_field
from edgeopt.data.limits import MAX_COLUMNS
from edgeopt.data.source import NAMED_LINES
from edgeopt.data.stream.lines import Lines
from edgeopt.data.table.numbers import Missing, is_number
from edgeopt.data.table.sheet import Sheet, check_width, chunk_rows
from edgeopt.errors import InputError, listed

_RECENT_ROWS = 200
_BULK_CHUNKS = 4  # a line takes far less memory than its cells
_MAX_REMARKS = 50  # in a row
_NUMBER = re.compile(r"-?\d+")
_NULS_IN_NUMBER = re.compile(r"[-+\d.,]+\0\0[-+\d.,eE]+")


def read_delimited(lines: Lines, options: ReadOptions, separator: str | None = None) -> Sheet:
    for number, line in enumerate(lines.head, 1):  # before each separator is tried on them
        if not line.startswith("#") and '"' not in line:
            check_width(
                lines.source.at(number), (max(map(line.count, ",;\t|")) + 1) if line.strip(",;\t") else 0
            )
        if not line.startswith("#") and len(line) > 2 * MAX_COLUMNS:
            widths = {len(split(line, separator)) for separator in ",;\t| "} - {1}
            check_width(lines.source.at(number), min(widths, default=1))
    return _Cutter(lines, options, separator).read()


def _layout(head: list[str], options: ReadOptions, missing: Missing, separator: str | None) -> Layout:
    """The search costs more than a day's rows, so files that start alike share a plain layout."""
    if options.layouts is None or len(head) < 2:
        return find_layout(head, options, missing, separator)
    start = f"{head[0]}\n{_NUMBER.sub('0', head[1])}"
    layout = options.layouts.get(start) or find_layout(head, options, missing, separator)
    if layout.header and layout.start == 1 and layout.width == len(layout.header) and not layout.row_names:
        options.layouts[start] = layout
    return layout


class _Cutter:
    def __init__(self, lines: Lines, options: ReadOptions, separator: str | None) -> None:
        self.lines, self.source, self.options = lines, lines.source, options
        self.missing = Missing([*options.missing, *chain(*options.missing_by_column.values())])
        self.layout = layout = _layout(lines.head, options, self.missing, separator)
        numbers = [str(column + 1) for column in range(layout.width)]
        self.names = numbers if layout.header is None else [""] * layout.row_names + layout.header
        self.first_text = ""
        self.last_cells: deque[str] = deque(maxlen=_RECENT_ROWS)
        self.hashed = self.first_hashed = self.broken = 0
        self.remarked = self.commented = False
        self.feed, self.restarts = Feed(lines, layout.start), Restarts(lines.head, layout)
        self.damaged: list[int] = []  # the first such lines
        self.fault: tuple[str, str] | None = None  # of the first, with the way out

    def read(self) -> Sheet:
        new_names = numbered(self.names)
        names = [new_names.get(position, name) for position, name in enumerate(self.names)]
        sheet = Sheet(self.source, self.options, names, self.layout.separator)
        sheet.header.numbered, sheet.row_names = self.layout.header is None, self.layout.row_names
        sheet.header.repeats = {position: self.names[position] for position in new_names}
        rows = without_totals(self.source, without_notes(self.source, self._rows()))
        pause = wait = 0  # in chunks: where the fast path keeps failing, it is tried ever more seldom
        while chunk := list(islice(rows, chunk_rows(len(self.names)))):
            sheet.add_rows([line for line, _ in chunk], zip(*(fields for _, fields in chunk), strict=True))
            last = chunk[-1]
            chunk.clear()  # or its strings would stay until the next one is whole
            if (wait := wait - 1) < 0:
                pause = wait = 0 if self._read_in_bulk(sheet, last) else 2 * pause + 1
        self._report_damage(sheet.size)
        if sheet.size:
            self._check_row_names(sheet)
            self._warn_of_guesses(sheet)
        return sheet

    def _read_in_bulk(self, sheet: Sheet, last: Record) -> bool:
        """Read plain rows for as long as they last, and tell whether there were any."""
        feed, layout, before = self.feed, self.layout, sheet.size
        # The careful reader must hold nothing back.
        if last[0] != feed.done or self.restarts.reordered or layout.width != len(self.names):
            return False
        bulk = Bulk(sheet.columns, last[1], layout.separator)
        if not bulk.usable or any(map(is_number, layout.header or ())):
            return False
        if any(bulk.parse([text]) for text in self.lines.head[: layout.start]):  # a restart would repeat it
            return False
        while True:
            lines = feed.take(_BULK_CHUNKS * chunk_rows(layout.width) + 1)
            if len(lines) < 2 or (columns := bulk.parse(lines)) is None:
                feed.put_back(lines)
                return sheet.size > before
            # The last one goes back: it may end the file, and it shows the careful reader a row before any note.
            feed.put_back([lines.pop()])
            sheet.add_rows(range(feed.done + 1, feed.done + 1 + len(lines)), (own[:-1] for own in columns))
            feed.done += len(lines)
            delimiter = None if layout.separator == SPACES else layout.separator
            self.last_cells.extend(text.rsplit(delimiter, 1)[-1] for text in lines[-_RECENT_ROWS:])

    def _rows(self) -> Iterator[Record]:
        layout, width, restarts = self.layout, len(self.names), self.restarts
        blank = 0
        misfit: Record | None = None  # a short row: damage, unless a restart follows
        remarks: list[Record] = []  # the same, unless the file ends
        spaced = False  # a blank row sets them apart
        previous = 0
        for line, fields, text in records(self.source, self.feed, layout.separator):
            if fields is None:
                yield from self._give_up(misfit, remarks)
                misfit = None
                yield self._damaged(
                    line, 'a quote (") is not closed, or a field is too long', "Mend the line."
                )
                continue
            # pandas writes "" for a gap in a table of one column.
            if not "".join(fields).strip() and not (width == 1 and text == '""'):
                if self.first_text and (width == 1 or len(fields) == width):
                    blank = blank or line
                continue
            if restarts.is_heading(text, fields):
                if len(remarks) == 1 and not misfit:  # it may be the start of a row
                    misfit = remarks.pop()
                if misfit:
                    yield self._broken(misfit[0])
                self._pass_over(remarks)
                misfit = None
                continue
            if text.startswith(("#", "```", "// ")) and fields[0] not in self.missing:
                if text.startswith(("# ", "// ")) or len(fields) != layout.width:
                    self._note_comment(line, fields)
                    continue
                self.hashed, self.first_hashed = self.hashed + 1, self.first_hashed or line
            if len(fields) < width and self._is_remark(fields) and len(remarks) < _MAX_REMARKS:
                spaced = spaced if remarks else line > previous + 1
                if remarks or line != self.lines.last or (spaced and not self.lines.unended):
                    remarks.append((line, fields))
                    continue
            if misfit or remarks:
                yield from self._give_up(misfit, remarks)
                misfit = None
            previous = line
            self.first_text, self.source.blank_row = self.first_text or text, blank
            if line == self.lines.last and self._is_cut_short(text, fields):
                self.lines.skip_last()
            elif "\0" in text and _NULS_IN_NUMBER.fullmatch(fields[0]):
                yield self._broken(line)
            elif len(fields) == width >= layout.width:
                self.last_cells.append(fields[-1])
                yield line, restarts.in_order(fields)
            elif self._is_whole(fields):
                yield line, restarts.in_order((fields + [""] * width)[:width])
            elif restarts.ends_in_header(text) or "\0\0" in text:
                yield self._broken(line)
            elif len(fields) < width:
                misfit = line, fields
            else:
                yield self._misfit(line, fields)
        if misfit or not spaced:
            yield from self._give_up(misfit, remarks)
        self._pass_over(remarks)

    def _is_whole(self, fields: list[str]) -> bool:
        """Tell whether a row with another count of fields than the header has each value under its name."""
        names, count = filled(self.names), filled(fields)
        if count > names:
            return len(fields) == len(self.names)
        if self.layout.unfilled and len(fields) == self.layout.width:
            return not self.restarts.reordered
        # Separators at the end of the usual row would hide that this one lacks a field.
        return count == names or len(fields) >= max(names, self.layout.width)

    def _give_up(self, misfit: Record | None, remarks: list[Record]) -> list[Record]:
        rows = [self._misfit(*record) for record in ([misfit] if misfit else []) + remarks]
        remarks.clear()
        return rows

    def _damaged(self, line: int, fault: str, way_out: str) -> Record:
        """Return a blank row for a damaged line, so that it keeps its place for `predict`."""
        self.source.damaged += 1
        self.fault = self.fault or (f"{self.source.at(line)}: {fault}.", way_out)
        if len(self.damaged) < NAMED_LINES:
            self.damaged.append(line)
        return line, [""] * len(self.names)

    def _report_damage(self, rows: int) -> None:
        if self.fault is None:
            return
        source, layout, (fault, way_out) = self.source, self.layout, self.fault
        # Rows that fit the header by accident must not stand in for a table that does not.
        is_usual = layout.width != len(self.names) and source.damaged > rows / 2
        if is_usual and layout.width > len(self.names):
            raise InputError(
                f"{fault} {'Every row is' if source.damaged >= rows else 'Most rows are'} wider than the header, "
                "so it is not known which name belongs to which column. Add the names that the header lacks."
            )
        if is_usual:
            raise InputError(
                f"{fault} It is not known which names have no values. Remove those from the header, "
                "and put quotes around a name that holds the separator."
            )
        if not source.may_skip(rows, self.options.bad_rows):
            raise InputError(f"{fault} {way_out} {source.too_damaged(rows)}")
        source.warnings.append(f"{fault} {source.skipped(self.damaged, source.damaged)}")

    def _note_comment(self, line: int, fields: list[str]) -> None:
        like_a_row = len(fields) == self.layout.width > 1 and any(map(is_number, fields[1:]))
        if like_a_row and not self.commented:
            self.source.warn(
                line, "looks like a row, but is a comment, and was passed over, as is any later one."
            )
            self.commented = True

    def _is_remark(self, fields: list[str]) -> bool:
        """Tell a boot message or a footnote from a row that lacks fields."""
        if filled(self.names) <= len(fields) or not fields[0].lstrip("(*[-=> ")[:1].isalpha():
            return False
        return not any(map(is_number, fields))

    def _pass_over(self, remarks: list[Record]) -> None:
        if remarks and not self.remarked:
            self.source.warn(remarks[0][0], "taken for a remark, and passed over, as is any later one.")
            self.remarked = True
        remarks.clear()

    def _broken(self, line: int) -> Record:
        """Return a blank row for one that a restart cut short, so that it keeps its place for `predict`."""
        if not self.broken:
            self.source.warn(line, "cut short by a restart, and skipped, as is any later line like it.")
        self.broken += 1
        return line, [""] * len(self.names)

    def _is_cut_short(self, text: str, fields: list[str]) -> bool:
        open_quote = text.count('"') % 2 and not well_quoted([text], self.layout.separator)
        if open_quote or len(fields) < min(filled(self.names), self.layout.width):
            return True
        doubtful = self.lines.unended and len(fields) == len(self.names) and not text.endswith('"')
        return doubtful and is_unfinished(fields[-1], self.last_cells, self.missing)

    def _misfit(self, line: int, fields: list[str]) -> Record:
        usual = "the header has" if self.layout.header and not self.layout.row_names else "other rows have"
        advice = "Add the missing fields, or remove the line."
        if len(fields) > len(self.names):
            advice = "Name every column, and put quotes around a value that holds the separator."
        count = len(self.names)
        if len(fields) == count or self.layout.unfilled:
            usual, count = "other rows have", self.layout.width
        fault = f"{len(fields)} field{'s' * (len(fields) != 1)}, where {usual} {count}"
        return self._damaged(line, fault, advice)

    def _check_row_names(self, sheet: Sheet) -> None:
        layout = self.layout
        if self.options.row_names is not None or layout.header is None:
            return
        if layout.row_names:
            texts = self.lines.head[layout.header_line - 1], self.first_text
            check_row_names(sheet, layout, quoted=all(text.startswith('"') for text in texts))
        elif layout.width == len(layout.header) + 1:
            check_trailing_field(sheet, self.options.target)

    def _warn_of_guesses(self, sheet: Sheet) -> None:
        source, layout = self.source, self.layout
        if layout.units_line:
            source.warn(layout.units_line, "taken for a row of units, and passed over.")
        if layout.unfilled:
            names = listed(f'"{name}"' for name in sheet.header.names[layout.width :] if name)
            source.warn(
                layout.header_line,
                f"the header has {layout.width + layout.unfilled} names, and the rows {layout.width} fields. "
                f"The last names were taken to have no values: {names}. If others lack them, mend the header.",
            )
        if renamed := [
            at
            for at in sheet.header.repeats
            if sheet.columns[at].use != "none" and sheet.columns[at].is_numeric()
        ]:
            names = listed(f'column {at + 1} is "{sheet.header.names[at]}"' for at in renamed)
            source.warn(layout.header_line, f"a name that is repeated gets a number: {names}.")
        if layout.rows_above:
            source.warn(
                layout.rows_above[0], "looks like data, but is above the header, and was passed over."
            )
        if layout.header is None and _are_positions(self.first_text):
            first = sheet.columns[0].pieces[0].lines[0]
            source.warn(first, "read as a row. If it is a header, give the columns names with letters.")
        if 0 < self.hashed < sheet.size:
            source.warn(self.first_hashed, 'read as a row. If it is a comment, put a space after the "#".')


def _are_positions(text: str) -> bool:
    """pandas writes 0, 1, 2, ... over columns that have no names."""
    cells = re.findall(r"[^\s,;|\"]+", text)
    return any(cells == [str(first + n) for n in range(len(cells))] for first in (0, 1))
