"""Read a target column as class labels, and number the classes over all files."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array, Mask, distinct
from edgeopt.data.dataset import Mark
from edgeopt.data.table.cells import Cells
from edgeopt.data.table.numbers import parse
from edgeopt.errors import InputError

Label = int | float | str
_IF_CLASSES = 'If the column holds classes, set model.loss to "logistic" or "softmax".'


@dataclass(frozen=True)
class Targets:
    values: Array  # NaN for a missing one
    labels: list[Label] | None = None  # if some are words: the values are indices into this list
    fault: Exception | None = None  # the error from reading them as numbers

    def distinct(self, keep: Mask) -> Array:
        return distinct(self.values[keep])

    def label(self, value: float) -> Label:
        return _simplest(value) if self.labels is None else self.labels[int(value)]

    def among(self, classes: Sequence[Label], keep: Mask) -> Array:
        found = self.distinct(keep)
        places = class_places([self.label(value) for value in found.tolist()], classes)
        return places[np.searchsorted(found, self.values[keep])]


def read_targets(cells: Cells, mark: Mark, labels: bool | None) -> Targets:
    """Read the target column, as numbers or else as labels. As labels, "1", "1.0" and "+1" all give 1."""
    try:
        values = cells.numbers(mark, _IF_CLASSES)
        # Beside fewer than two numbers, a word for a gap is a label, as "-" is beside "1".
        if (
            labels is not False
            and np.isnan(values).any()
            and cells.count_distinct(2, numbers_only=True) < 2 <= cells.count_distinct(2)
        ):
            raise InputError(f"{cells.where(cells.first_word() or '')} is not a number. {_IF_CLASSES}")
        return Targets(values)
    except InputError as fault:
        # If all are numbers, "inf" or a second decimal mark is a fault, not one more class.
        if labels is False or cells.first_word() is None:
            raise
        words = cells.words()
        found = list(filter(None, dict.fromkeys(words)))
        places = {word: float(place) for place, word in enumerate(found)}
        values = np.fromiter((places[word] if word else math.nan for word in words), float, len(words))
        return Targets(values, [label_of(word, mark) for word in found], InputError(*fault.args))


def sort_labels(labels: Iterable[Label]) -> list[Label]:
    found = set(labels)
    if not any(isinstance(label, str) for label in found):
        return sorted(found)
    spelled = {_key(word): word for word in sorted(map(str, found))}
    return [spelled[key] for key in sorted(spelled)]


def class_places(labels: Sequence[Label], classes: Sequence[Label]) -> Array:
    """Return each label's index among the classes, or -1."""
    place = {_key(label): number for number, label in enumerate(classes)}
    return np.array([place.get(_key(label), -1) for label in labels], float)


def _key(label: Label) -> str:
    """Return a key to compare labels by. Python, JSON and spreadsheets each spell true and false differently."""
    word = str(label)
    return word.title() if word.lower() in ("true", "false") else word


def label_of(word: str, mark: Mark) -> Label:
    value = parse(word, mark)
    return word if value is None or not math.isfinite(value) else _simplest(value)


def _simplest(value: float) -> Label:
    return int(value) if value.is_integer() else value
