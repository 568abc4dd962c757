"""Prepare a file's numeric columns: take units off, and skip the few rows that have a garbled cell."""

from collections import Counter
from itertools import chain

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.table.cells import Cells, quote
from edgeopt.data.table.numbers import is_number
from edgeopt.data.table.sheet import Sheet
from edgeopt.data.table.units import strip_unit, two_units
from edgeopt.errors import InputError, listed

NEARLY_EMPTY = 0.2  # a column with values in no more than this share of the rows
_MAX_WORDS = 8  # that a message quotes


def mend(sheet: Sheet, options: ReadOptions) -> None:
    """Raises `InputError`, naming every stray word at once, if more rows are damaged than data.bad_rows allows."""
    strays: dict[Cells, dict[int, str]] = {}
    at_target = sheet.header.matches(options.target) if options.target else []
    for position, cells in _candidates(sheet, options):
        may_be_labels = position in at_target and options.labels is not False
        if not (may_be_labels and (options.labels or cells.count_distinct(3) <= 2)):
            strip_unit(cells)
        if not cells.is_numeric() or not (found := cells.strays()):
            continue
        if may_be_labels and _are_labels(cells, len(found) / sheet.size, options.labels):
            continue
        by_default = options.features is None and position not in at_target
        if not by_default or cells.present().sum() > NEARLY_EMPTY * sheet.size:
            strays[cells] = found
    for name, unit in options.units.items():
        for cells in (sheet.columns[at] for at in sheet.header.matches(name)):
            if cells.unit not in (None, unit):
                raise two_units(name, {unit: "the model", cells.unit or "": sheet.path})
    if strays:
        _skip(sheet, strays, options.bad_rows)


def _candidates(sheet: Sheet, options: ReadOptions) -> list[tuple[int, Cells]]:
    aside = sheet.aside if options.features is None else ()
    unused = sheet.header.excluded((*options.exclude, *aside))
    if options.features is not None:  # one of several files keeps its other columns too
        named = {at for name in options.named for at in sheet.header.matches(name)}
        unused |= set(range(len(sheet.columns))) - named
    unused -= set(sheet.header.matches(options.target) if options.target else ())
    return [
        (position, cells)
        for position, cells in enumerate(sheet.columns)
        if cells.use == "numbers" and position not in unused and sheet.header.names[position]
    ]


def _are_labels(target: Cells, share: float, labels: bool | None) -> bool:
    """Words among a target's numbers are more classes, unless they are rare beside two, or it is a quantity."""
    numbers = target.count_distinct(3, numbers_only=True)
    return numbers < 2 or (share > 0.1 if numbers == 2 else bool(labels))


def _skip(sheet: Sheet, strays: dict[Cells, dict[int, str]], share: float) -> None:
    source, lines = sheet.source, sorted(set(chain(*strays.values())))
    first = next(cells for cells, found in strays.items() if lines[0] in found)
    word = strays[first][lines[0]]
    fault = (
        f"{source.at(lines[0])}, {first.title}: {quote(word)} is not a {'finite ' * is_number(word)}number."
    )
    if len(lines) > 1 or len(strays) > 1:
        fault += f" In all, {listed(_words_of(cells, found) for cells, found in strays.items())}."
    source.damaged += len(lines)
    if not source.may_skip(sheet.size, share):
        raise InputError(
            f"{fault} If a word marks a missing value, add it to data.missing. If a column is text, add it to "
            f"data.categorical or data.exclude. {source.too_damaged(sheet.size)}"
        )
    source.warnings.append(
        f"{fault} {source.skipped(lines, len(lines))} If a word marks a missing value, add it to data.missing."
    )
    for cells, found in strays.items():
        cells.blank(set(found.values()))


def _words_of(cells: Cells, found: dict[int, str]) -> str:
    words = [quote(word) for word, _ in Counter(map(str.strip, found.values())).most_common()]
    more = f" and {len(words) - _MAX_WORDS:,} more" * (len(words) > _MAX_WORDS)
    return f"{cells.title} has {' and '.join(words[:_MAX_WORDS])}{more}"
