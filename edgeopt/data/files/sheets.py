"""Join the rows of several files: in time order, with each row once, and with every column that any file has."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, pairwise

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask
from edgeopt.data.dataset import Mark, ReadOptions
from edgeopt.data.files.parts import Column, Joined, Part
from edgeopt.data.files.repeats import first_copies, overlap
from edgeopt.data.files.times import times_of
from edgeopt.data.table.header import fold
from edgeopt.data.table.mend import mend
from edgeopt.data.table.numbers import Missing, value_of, values_of, written
from edgeopt.data.table.sheet import Sheet, chunk_rows
from edgeopt.data.time.stamps import is_stamp
from edgeopt.errors import listed

_MISSING = Missing()
_PRIME = np.uint64(0x9E3779B97F4A7C15)


@dataclass
class _Plan:
    """Which rows go into the table. Rows are numbered through all files, in the order of their names."""

    order: Sequence[int]  # of the files
    keep: Mask
    # By file and by a column that it lacks: the cells that its rows get from their copies in other files.
    filled: dict[tuple[int, int], dict[int, str]] = field(default_factory=lambda: defaultdict(dict))


class Joiner:
    def __init__(self, source: Joined, parts: Sequence[Part], like: Sheet, options: ReadOptions) -> None:
        """`like` is the sheet of any of the files, which shows how they are laid out."""
        self._source, self._parts, self._like = source, parts, like
        self._options = replace(options, rename={})
        self._names = _place_columns(parts)
        self._firsts = np.cumsum([0, *(part.size for part in parts)])
        self._files = np.repeat(np.arange(len(parts)), np.diff(self._firsts))
        marks: Counter[Mark] = Counter(mark for part in parts for mark in part.marks)
        self._mark: Mark = options.decimal or max(marks, key=marks.__getitem__, default=".")

    def sheet(self) -> Sheet:
        plan = _Plan(range(len(self._parts)), np.ones(len(self._files), bool))
        # The stamps are read all at once: one day's file cannot tell its day from its month.
        times = times_of(self._build(plan, replace(self._options, whole=True)), self._options)
        if times is None:
            self._drop_overlaps(plan)
        else:
            plan.order = np.argsort(
                [_middle(times[a:b]) for a, b in pairwise(self._firsts)], kind="stable"
            ).tolist()
            self._drop_copies(plan, times)
        self._warn_of_columns(plan)
        sheet = self._build(plan, self._options)
        mend(sheet, self._options)
        return sheet

    def _build(self, plan: _Plan, options: ReadOptions) -> Sheet:
        sheet = Sheet(self._source, options, [], self._like.marks.separator)
        sheet.header.numbered, sheet.header.nested = self._parts[0].numbered, self._like.header.nested
        sheet.row_names = self._like.row_names
        for name in self._names:
            sheet.add_column(name)
        if self._names == self._like.header.names:
            sheet.header.repeats = self._like.header.repeats
        sheet.aside = {name: why for part in self._parts for name, why in part.aside.items()}
        for lines, columns in _gathered(self._chunks(plan), chunk_rows(len(self._names))):
            sheet.add_rows(lines, columns)
        if all(part.times is not None for part in self._parts):
            kept = np.split(plan.keep, self._firsts[1:-1])
            sheet.times = np.concatenate([np.asarray(self._parts[n].times)[kept[n]] for n in plan.order])
        return sheet

    def _chunks(self, plan: _Plan) -> Iterator[tuple[list[int], list[Column]]]:
        for number in plan.order:
            part, first = self._parts[number], self._firsts[number]
            for rows, lines, cells in part.rows(number):
                own = range(first + rows.start, first + rows.stop)
                if self._mark_of(part) != self._mark:
                    cells = {
                        place: _as_numbers(column, self._mark_of(part)) for place, column in cells.items()
                    }
                for place in set(range(len(self._names))) - cells.keys():
                    filled = plan.filled.get((number, place), {})
                    cells[place] = [filled.get(row, "") for row in own]
                columns, keep = [cells[place] for place in range(len(cells))], plan.keep[own.start : own.stop]
                if keep.all():
                    yield lines.tolist(), columns
                elif keep.any():
                    yield lines[keep].tolist(), [_chosen(column, keep) for column in columns]

    def _mark_of(self, part: Part) -> Mark:
        return next(iter(part.marks)) if len(part.marks) == 1 and not self._options.decimal else self._mark

    def _drop_copies(self, plan: _Plan, times: Array) -> None:
        """Rows of two files are one if they have the same time, and agree in the columns that both files have."""
        stamps, groups = np.unique(np.nan_to_num(times, nan=-np.inf), return_inverse=True)
        files = np.bincount(np.unique(groups * len(self._parts) + self._files) // len(self._parts))
        rows = np.flatnonzero(files[groups] > 1)
        if not len(rows):
            return
        first = rows[first_copies([groups[rows], self._fingerprints(rows, groups[rows])], self._files[rows])]
        copies = first != rows
        plan.keep[rows[copies]] = False
        self._fill_in(plan, dict(zip(rows[copies].tolist(), first[copies].tolist(), strict=True)))
        single = rows[
            (np.bincount(first, minlength=len(times))[first] == 1) & np.isfinite(stamps[groups[rows]])
        ]
        alike = np.unique(groups[single] * len(self._parts) + self._files[single]) // len(self._parts)
        if clashes := np.count_nonzero(np.bincount(alike) > 1):
            group = alike[1:][np.diff(alike) == 0][0]
            a, b = (
                self._parts[n].source.path
                for n in np.unique(self._files[single[groups[single] == group]])[:2]
            )
            self._source.warnings.append(
                f"{self._source.path}: at {clashes:,} times, two files have different values, as {a} and {b} do. "
                "Both rows are kept. If the files are from different devices, make each a node of its own."
            )

    def _fill_in(self, plan: _Plan, originals: dict[int, int]) -> None:
        if all(len(part.places) == len(self._names) for part in self._parts):
            return
        lacking = [set(range(len(self._names))) - set(part.places) for part in self._parts]
        for number in np.unique(self._files[list(originals)]).tolist():
            for rows, _, cells in self._parts[number].rows(number):
                for at, row in enumerate(range(*(self._firsts[number] + [rows.start, rows.stop]))):
                    if (original := originals.get(row)) is not None:
                        file = int(self._files[original])
                        for place in lacking[file] & cells.keys():
                            plan.filled[file, place].setdefault(
                                original, self._text(cells[place][at], number)
                            )

    def _text(self, cell: str | float, number: int) -> str:
        mark = self._mark_of(self._parts[number])
        value = (
            cell
            if not isinstance(cell, str)
            else value_of(cell, mark, _MISSING)
            if mark != self._mark
            else None
        )
        return str(cell) if value is None else "" if np.isnan(value) else written(float(value), self._mark)

    def _drop_overlaps(self, plan: _Plan) -> None:
        """With no times, a file repeats another only if it is the same, or starts as the one beside it ends."""
        rows = np.arange(len(self._files))
        prints = np.split(self._fingerprints(rows, np.zeros_like(rows)), self._firsts[1:-1])
        seen: set[bytes] = set()
        for number, own in enumerate(prints):
            keep = plan.keep[self._firsts[number] : self._firsts[number + 1]]
            if number:
                mine, before = own.tolist(), prints[number - 1].tolist()
                keep[: overlap(before, mine)] = False
                keep[len(mine) - overlap(mine, before) :] = False
            keep &= not (own.tobytes() in seen and overlap(own.tolist(), own.tolist()))
            seen.add(own.tobytes())
        if dropped := np.count_nonzero(~plan.keep):
            self._source.warnings.append(
                f"{self._source.path}: {dropped:,} rows repeat a run of rows in another file, and count once."
            )

    def _fingerprints(self, rows: Index, groups: Index) -> Index:
        """Hash each of these rows by the columns that all rows of its group have."""
        files, members = self._files[rows], np.bincount(groups)
        has = np.zeros((len(self._parts), len(self._names)), bool)
        for number, part in enumerate(self._parts):
            has[number, part.places] = True
        counted = {
            place: (np.bincount(groups, has[files, place]) == members)[groups]
            for place, name in enumerate(self._names)
            if name and not self._numbers_rows(place)
        }
        prints = np.zeros(len(rows), np.uint64)
        for number in np.unique(files).tolist():
            part, first = self._parts[number], self._firsts[number]
            for chunk, _, cells in part.rows(number):
                own = slice(*np.searchsorted(rows, [first + chunk.start, first + chunk.stop]))
                wanted = np.zeros(chunk.stop - chunk.start, bool)
                wanted[rows[own] - first - chunk.start] = True
                for place in sorted(counted.keys() & cells.keys()) if wanted.any() else ():
                    codes = _codes(_chosen(cells[place], wanted), self._mark_of(part)).view(np.uint64)
                    mixed = (prints[own] ^ codes) * _PRIME
                    prints[own] = np.where(counted[place][own], mixed ^ (mixed >> np.uint64(29)), prints[own])
        return prints.view(np.int64)

    def _numbers_rows(self, place: int) -> bool:
        """Tell whether a column counts each file's rows from its start, so that it differs between copies."""

        def counts(part: Part) -> bool:
            values = _as_numbers(next(part.rows(0))[2][place], ".")
            return (
                isinstance(values, np.ndarray) and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
            )

        return all(counts(part) for part in self._parts if place in part.places)

    def _warn_of_columns(self, plan: _Plan) -> None:
        having = Counter(place for part in self._parts for place in part.places)
        used = {fold(name) for name in self._options.named}
        unused = {fold(name) for name in self._options.exclude}
        kept = np.bincount(self._files, plan.keep).astype(int).tolist()
        some = [
            f'"{name}" ({having[place]:,})'
            for place, name in enumerate(self._names)
            if name and fold(name) not in unused and (self._options.features is None or fold(name) in used)
            if any(
                place not in part.places and len(plan.filled.get((number, place), ())) < kept[number]
                for number, part in enumerate(self._parts)
            )
        ]
        if some:
            self._source.warnings.append(
                f"{self._source.path}: only some of its {len(self._parts):,} files have {listed(some)}. In the "
                "others' rows these count as missing. data.rename joins two names, and data.exclude leaves one out."
            )


def _place_columns(parts: Sequence[Part]) -> list[str]:
    """Return the joined table's names, and give each part its places among them. Names match as a job's do."""
    names: list[str] = []
    alike: dict[str, list[int]] = defaultdict(list)
    known: dict[tuple[str, ...], list[int]] = {}
    for part in parts:
        if (header := tuple(part.names)) not in known:
            places = known[header] = []
            for name in header:
                free = [
                    place
                    for place in alike[fold(name)]
                    if place not in places and (names[place] == name or names[place] not in header)
                ]
                if not free:
                    alike[fold(name)].append(len(names))
                    names.append(name)
                places.append(free[0] if free else len(names) - 1)
        part.places = known[header]
    return names


def _middle(times: Array) -> float:
    """A file's place in time. The median, since a Pi with no clock starts its file in 1970."""
    known = np.sort(times[~np.isnan(times)])
    return float(known[len(known) // 2]) if len(known) else np.inf


def _chosen(column: Column, keep: Mask) -> Column:
    return column[keep] if isinstance(column, np.ndarray) else list(compress(column, keep.tolist()))


def _as_numbers(column: Column, mark: Mark) -> Column:
    values = column if isinstance(column, np.ndarray) else values_of("\n".join(column), mark, _MISSING)
    return column if values is None else values


def _codes(column: Column, mark: Mark) -> Array:
    """Return a number for each cell, the same for "1.50" and "1.5". Stamps are compared as times, not here."""
    values = _as_numbers(column, mark)
    if not isinstance(values, np.ndarray):
        numbers = ((value_of(cell, mark, _MISSING), cell.strip()) for cell in values)
        values = np.array(
            [(not is_stamp(word) and hash(word)) if own is None else own for own, word in numbers], float
        )
    return np.where(np.isnan(values), np.inf, values + 0.0)


def _gathered(
    chunks: Iterator[tuple[list[int], list[Column]]], size: int
) -> Iterator[tuple[list[int], Sequence[Column]]]:
    """Put the text of small files together, since all later work is quicker on long chunks."""
    lines: list[int] = []
    texts: list[list[str]] = []
    for own, columns in chunks:
        as_text = [column for column in columns if isinstance(column, list)]
        is_text = len(as_text) == len(columns)
        if lines and (not is_text or len(lines) + len(own) > size):
            yield lines, texts
            lines = []
        if not is_text:
            yield own, columns
        elif not lines:
            lines, texts = own, as_text
        else:
            lines += own
            for text, more in zip(texts, as_text, strict=True):
                text += more
    if lines:
        yield lines, texts
