"""Excel .xlsx: choose a workbook's sheet and read it as a table, handling titles, units and totals as in CSV."""

from collections.abc import Iterator
from itertools import chain, islice
from zipfile import ZipFile

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.csv.reader import read_delimited
from edgeopt.data.formats.long.delimited import read_if_long
from edgeopt.data.formats.workbook import Workbook
from edgeopt.data.readings import Readings
from edgeopt.data.source import NoRowsError, Source
from edgeopt.data.stream.lines import Lines
from edgeopt.data.table.header import fold
from edgeopt.data.table.rules import ColumnRules
from edgeopt.data.table.sheet import Sheet
from edgeopt.errors import InputError, listed, suggest

_HEAD_ROWS = 200
_NEAR_COLUMNS = 256


def read_xlsx(source: Source, archive: ZipFile, options: ReadOptions) -> Sheet | Readings:
    book = Workbook(archive)
    name = _choose(source, book, options)
    source.unit = f'sheet "{name}", row'
    lines = Lines(source, _as_text(book.rows(name, options.decimal)))
    return read_if_long(lines, options) or read_delimited(lines, options, "\t")


def _choose(source: Source, book: Workbook, options: ReadOptions) -> str:
    if options.sheet is not None:
        for name in sorted(book.sheets, key=lambda name: name != options.sheet):
            if fold(name) == fold(options.sheet):
                return name
        if not options.sheet_optional:
            advice = suggest(options.sheet, book.sheets)
            raise InputError(f'{source.path} has no sheet "{options.sheet}" (data.sheet). {advice}')
    wanted, renamed = set(map(fold, options.named)), ColumnRules(options).renamed
    heads = {
        name: list(islice(filter(None, book.rows(name, None)), _HEAD_ROWS))
        for name in book.sheets
        if name not in book.hidden
    }
    filled = [name for name, head in heads.items() if head]
    named = [
        name
        for name in filled
        if any(wanted <= {fold(renamed(cell)) for cell in row} for row in heads[name][:-1])
    ]
    candidates = named or filled
    if not candidates:
        raise NoRowsError(f"{source.path} is empty. Export or copy it again.")
    if len(candidates) > 1:
        names = listed((f'"{name}"' for name in candidates), most=20)
        raise InputError(f"{source.path} has the sheets {names}. Name one in data.sheet.")
    return candidates[0]


def _as_text(rows: Iterator[list[str]]) -> Iterator[str]:
    head: list[list[str]] = []
    count = 0
    while count < _HEAD_ROWS and (row := next(rows, None)) is not None:
        head.append(row)
        count += bool(row)
    width = max(map(len, head), default=0)
    # A note far off to the right must not cost a cell in every row for each column between.
    columns = [n for n in range(width) if n < _NEAR_COLUMNS or any(n < len(row) and row[n] for row in head)]
    for row in chain(head, rows):
        # Whatever a later row has beyond this width is under no name.
        yield "\t".join(_quoted(row[n]) if n < len(row) else "" for n in columns if row) + "\n"


def _quoted(cell: str) -> str:
    cell = " ".join(cell.split())
    return '"' + cell.replace('"', '""') + '"' if '"' in cell or cell.startswith("#N/A") else cell
