"""Drop the incomplete rows, and number the classes over all files."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from edgeopt.core.arrays import Array, Mask
from edgeopt.data.categories import Coded
from edgeopt.data.dataset import Table
from edgeopt.data.source import Source
from edgeopt.errors import InputError

Label = int | float | str


@dataclass(frozen=True)
class Raw:
    """One file's used columns, with NaN or None where a value is missing."""

    source: Source
    rows: Array
    targets: Array | list[Label | None]
    groups: list[str | None] | None
    categories: dict[str, Coded] = field(default_factory=dict)


def complete_rows(raw: Raw, names: Sequence[str]) -> Mask:
    """Mark the rows that lack nothing. `names` are those of the features, the categories, the target and split_by."""
    others = [_gaps(values) for values in (raw.targets, raw.groups) if values is not None]
    gaps = np.column_stack([np.isnan(raw.rows), *(c.codes < 0 for c in raw.categories.values()), *others])
    keep: Mask = np.count_nonzero(gaps, axis=1) == 0
    if keep.sum() < len(keep) / 2:
        counts = gaps.sum(axis=0)
        worst = int(counts.argmax())
        cause = f'"{names[worst]}" is missing in {counts[worst]:,} of {len(keep):,} rows.'
        advice = (
            "Leave it out with data.exclude"
            if worst < raw.rows.shape[1] + len(raw.categories)
            else "Fill it in"
        )
        reason = f"{cause} {advice}, or check data.missing."
        if not keep.any():
            raise InputError(f"{raw.source.path} has no usable rows: {reason}")
        raw.source.warnings.append(f"{raw.source.path}: most rows were skipped: {reason}")
    return keep


def _gaps(values: Array | Sequence[Label | None]) -> Mask:
    if isinstance(values, np.ndarray):
        return np.isnan(values)
    return np.array([value is None for value in values], dtype=bool)


def find_classes(raws: Sequence[Raw], keeps: Sequence[Mask]) -> list[Label]:
    found = {
        label
        for raw, keep in zip(raws, keeps, strict=True)
        for label, kept in zip(raw.targets, keep.tolist(), strict=True)
        if kept and label is not None
    }
    return sort_labels(found)


def sort_labels(labels: Iterable[Label]) -> list[Label]:
    found = set(labels)
    if any(isinstance(label, str) for label in found):
        found = {str(label) for label in found}
    return sorted(found)


def to_table(raw: Raw, keep: Mask, classes: Sequence[Label] | None) -> Table:
    kept = np.flatnonzero(keep).tolist()
    if classes is None:
        targets = np.asarray(raw.targets, dtype=float)[keep]
    else:
        number = {str(label): index for index, label in enumerate(classes)}
        targets = np.array([number[str(raw.targets[row])] for row in kept], dtype=float)
    groups = None if raw.groups is None else [str(raw.groups[row]) for row in kept]
    skipped = len(keep) - len(kept) + raw.source.cut_short
    return Table(raw.source.path, raw.rows if keep.all() else raw.rows[keep], targets, groups, skipped)
