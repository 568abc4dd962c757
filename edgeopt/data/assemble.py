"""Assemble a Dataset from each file's columns: drop incomplete rows, and merge the classes and category levels."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from edgeopt.core.arrays import Array, Mask
from edgeopt.data import diagnostics
from edgeopt.data.categories import Coded, find_levels, level_names
from edgeopt.data.choose_columns import Choice, check_count
from edgeopt.data.dataset import Dataset, ReadOptions, Table
from edgeopt.data.gap_codes import is_code
from edgeopt.data.labels import Label, Targets, sort_labels
from edgeopt.data.limits import MAX_CLASSES
from edgeopt.data.rows import Rows
from edgeopt.data.source import Source
from edgeopt.errors import InputError, listed

__all__ = ["Label", "Raw", "assemble", "set_levels", "sort_labels"]

MOSTLY_SKIPPED = "most rows were skipped"
_NUMERAL = re.compile(r"\W*\d")  # "21 °C" and "$3" are more likely quantities than classes


@dataclass
class Raw:
    """One file's used columns, before assembly. Its rows are built last, once, at their final size."""

    source: Source
    take: Callable[[Mask, int], Rows]  # given which rows to keep, and the width with every level
    targets: Targets
    lacking: Mask  # the rows with a missing value
    gaps: dict[str, int] = field(default_factory=dict)  # how many, by column
    groups: list[str | None] | None = None
    categories: dict[str, Coded] = field(default_factory=dict)
    counters: set[str] = field(default_factory=set)  # the features that look like a row counter or a clock

    def note(self, name: str, gaps: Mask) -> None:
        self.lacking |= gaps
        self.gaps[name] = int(np.count_nonzero(gaps))


def assemble(raws: Sequence[Raw], choice: Choice, target: str | None, options: ReadOptions) -> Dataset:
    keeps = [_complete_rows(raw, choice) for raw in raws]
    place = str(raws[0].source.path)
    classes = _classes(raws, keeps, options.labels, f'{place}, column "{target}"' if target else place)
    categories = {
        name: find_levels(name, place, [raw.categories[name] for raw in raws], keeps)
        for name in choice.categorical
    }
    features = [*choice.features, *level_names(categories)]
    if categories:
        check_count(place, len(features), choice)
        if twice := [name for name, count in Counter(features).items() if count > 1]:
            raise InputError(
                f'{place}: a column and a level would both be named "{twice[0]}". Rename the column.'
            )
    tables = [
        _table(raw, keep, len(features), classes, categories) for raw, keep in zip(raws, keeps, strict=True)
    ]
    if target and not options.labels:
        _check_varies(target, tables, classes)
    groups = dict.fromkeys(group for table in tables for group in table.groups or ())
    words = [*features, target or "", *map(str, classes or ()), *groups]
    doubts = [doubt for raw in raws for doubt in raw.source.doubts([*words, *choice.left_out])]
    warnings = [
        *(warning for raw in raws for warning in raw.source.warnings),
        *choice.warnings,
        *(
            diagnostics.counters(choice.features, [raw.counters for raw in raws])
            if options.features is None
            else ()
        ),
        # Of a log, the readings are searched: a mean would hide a code.
        *(
            ()
            if options.time
            else diagnostics.missing_codes(features, None if classes else target or "label", tables, options)
        ),
        *diagnostics.totals(tables),
        *diagnostics.odd_classes(classes or ()),
        *diagnostics.odd_levels(categories),
        *(doubts[:1] or diagnostics.garbled(words if not options.encoding else ())),
    ]
    return Dataset(
        features,
        target,
        classes,
        tables,
        choice.left_out,
        warnings,
        categories=categories,
        nearly_empty=choice.nearly_empty,
    )


def _check_varies(target: str, tables: Sequence[Table], classes: Sequence[Label] | None) -> None:
    """Refuse a target that holds nothing but a code, as from a buoy that lacks the sensor."""
    values = {float(end) for table in tables for end in (table.targets.min(), table.targets.max())}
    value = classes[0] if classes else min(values)
    if (
        len(values) == 1
        and not isinstance(value, str)
        and is_code(value)
        and sum(len(t.targets) for t in tables) > 2
    ):
        raise InputError(
            f'{listed((str(table.path) for table in tables), most=2)}, column "{target}": the target never varies, '
            f"and its one value, {value:g}, looks like a code for a missing value. "
            "Choose a data.target that has readings."
        )


def set_levels(rows: Array, first: int, places: Sequence[tuple[Coded, Sequence[str]]]) -> None:
    """One-hot encode in place, from column `first` on. A missing or unknown level gives NaN."""
    for column, levels in places:
        own = column.among(levels)
        rows[np.arange(len(rows)), first + np.maximum(own, 0)] = 1
        rows[own < 0, first : first + len(levels)] = np.nan
        first += len(levels)


def _complete_rows(raw: Raw, choice: Choice) -> Mask:
    keep = ~raw.lacking
    if keep.sum() < len(keep) / 2:
        worst = max(raw.gaps, key=raw.gaps.__getitem__)
        advice = (
            "Leave it out with data.exclude"
            if worst in choice.features + choice.categorical
            else "Fill it in"
        )
        reason = f'"{worst}" is missing in {raw.gaps[worst]:,} of {len(keep):,} rows. {advice}, or check data.missing.'
        if not keep.any():
            raise InputError(f"{raw.source.path} has no usable rows: {reason}")
        raw.source.warnings.append(f"{raw.source.path}: {MOSTLY_SKIPPED}: {reason}")
    return keep


def _classes(
    raws: Sequence[Raw], keeps: Sequence[Mask], labels: bool | None, place: str
) -> list[Label] | None:
    if labels is False:
        return None
    classes = sort_labels(
        raw.targets.label(value)
        for raw, keep in zip(raws, keeps, strict=True)
        for value in raw.targets.distinct(keep)[: MAX_CLASSES + 1].tolist()
    )
    if labels is None and len(classes) > 2 and any(_NUMERAL.match(str(label)) for label in classes):
        for raw in raws:
            if raw.targets.fault:
                raise raw.targets.fault
        return None
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"{place}: there are more labels than the limit of {MAX_CLASSES:,}. "
            'Check data.target, or set model.loss = "squared" for a quantity.'
        )
    return classes


def _table(
    raw: Raw, keep: Mask, width: int, classes: Sequence[Label] | None, categories: Mapping[str, Sequence[str]]
) -> Table:
    targets = raw.targets.values[keep] if classes is None else raw.targets.among(classes, keep)
    rows = raw.take(keep, width)
    if isinstance(rows, np.ndarray):
        coded = [(raw.categories[name], levels) for name, levels in categories.items()]
        first = width - sum(map(len, categories.values()))
        set_levels(rows, first, [(Coded(own.levels, own.codes[keep]), levels) for own, levels in coded])
    groups = None if raw.groups is None else list(map(str, compress(raw.groups, keep)))
    return Table(raw.source.path, rows, targets, groups, len(keep) - len(targets) + raw.source.cut_short)
