"""Detect row names as R writes them: a first field in each row, with no name over it in the header."""

import re
from itertools import islice, pairwise

from edgeopt.data.formats.csv.layout import Layout
from edgeopt.data.table.cells import Cells
from edgeopt.data.table.header import fold
from edgeopt.data.table.numbers import is_number
from edgeopt.data.table.sheet import Sheet
from edgeopt.errors import InputError

_NAMES_A_ROW = re.compile(
    r"(|#|i|k|n|t|no|nr|num|idx)\.?|.*(id|name)|.*(index|number|count|row|line|record|sample|scan|seq|step|time"
    r"|date|day|year|hour|minute|second|millis|tick|epoch).*"
)
_SAMPLE = 10_000


def check_row_names(sheet: Sheet, layout: Layout, quoted: bool) -> None:
    """Check that the extra field is a row name.

    If it were the last field, every name would be over the wrong column.
    """
    names, line = list(islice(sheet.columns[0], _SAMPLE)), sheet.columns[0].pieces[0].lines[0]
    if len(set(names)) < len(names) or not (quoted or _are_whole(names)):
        raise InputError(
            f"{sheet.source.at(line)}: {layout.width} fields, where the header has {layout.width - 1}. "
            "Name every column, and put quotes around a value that holds the separator. "
            "If each row starts with its name, set data.row_names = true."
        )
    if not quoted:
        sheet.source.warn(line, "the header is a field short, so the first field is taken for a row name.")


def check_trailing_field(sheet: Sheet, target: str | None) -> None:
    """Warn or refuse if what looks like a trailing separator may be row names and a blank last column."""
    name, first = sheet.header.names[0], sheet.columns[0]
    if _NAMES_A_ROW.fullmatch(fold(name)) or not _could_be_row_names(first):
        return
    doubt = (
        f'the rows have one field more than the header, and "{name}" holds what may be row names, as R writes '
        "them. If so, every name is over the wrong column: set data.row_names = true. If not, set it to false."
    )
    line = first.pieces[0].lines[0]
    counts = all(cell.strip() == str(number) for number, cell in enumerate(islice(first, _SAMPLE), 1))
    if counts and sheet.size >= 10 and target and sheet.header.matches(target) == [0]:
        raise InputError(f"{sheet.source.at(line)}: {doubt}")
    sheet.source.warn(line, doubt)


def _could_be_row_names(first: Cells) -> bool:
    names = list(islice(first, _SAMPLE))
    if len(names) < 2 or len(set(names)) < len(names):
        return False
    if _are_whole(names):
        return max(map(int, names)) <= 10 * len(names) or all(int(a) < int(b) for a, b in pairwise(names))
    return all(name[:1].isalpha() and not is_number(name) for name in names)


def _are_whole(names: list[str]) -> bool:
    return all(name.strip().isdecimal() and len(name) < 9 for name in names)
