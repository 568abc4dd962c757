"""Read a target column as class labels."""

import math

from edgeopt.data.assemble import Label
from edgeopt.data.cells import Cells
from edgeopt.data.dataset import Mark
from edgeopt.data.numbers import parse


def read_labels(cells: Cells, mark: Mark) -> list[Label | None]:
    """Return each row's label, or None where it is missing. "1", "1.0" and "+1" all give 1."""
    words = cells.words()
    known: dict[str | None, Label | None] = {None: None}
    for word in filter(None, set(words)):
        value = parse(word, mark)
        known[word] = word if value is None or not math.isfinite(value) else _simplest(value)
    if cells.first_word() is None:
        # All are numbers, so "inf" or a second decimal mark is a fault, not one more class.
        cells.numbers(mark)
    return [known[word] for word in words]


def _simplest(value: float) -> Label:
    return int(value) if value.is_integer() else value
