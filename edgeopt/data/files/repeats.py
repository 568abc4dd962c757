"""Find the rows that overlapping files both hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edgeopt.core.arrays import Index

# Rows with no time may be alike by chance, so only a run of at least this many is an overlap.
MIN_OVERLAP = 3


def first_copies(keys: Sequence[Any], files: Index) -> Index:
    """Return for each row the first row with the same keys, which may be itself. `files` rises.

    A file's own repeats all count: the second of them is a copy only of the second in another file.
    """
    rows = np.arange(len(files))
    order = np.lexsort(keys[::-1])
    turn = np.empty_like(rows)
    turn[order] = rows - _run_starts([*keys, files], order)
    order = np.lexsort([turn, *keys[::-1]])
    first = np.empty_like(rows)
    first[order] = order[_run_starts([*keys, turn], order)]
    return first


def _run_starts(keys: Sequence[Any], order: Index) -> Index:
    differs = np.zeros(len(order), bool)
    for key in keys:
        own = key[order]
        differs[1:] |= own[1:] != own[:-1]
    return np.maximum.accumulate(np.where(differs, np.arange(len(order)), 0))


def overlap(earlier: Sequence[int], later: Sequence[int]) -> int:
    """Return how many rows `later` starts with that `earlier` ends with, by Knuth, Morris and Pratt's table."""
    rows = [*later[: len(earlier)], None, *earlier[-len(later) :]]
    borders = [0] * len(rows)
    for place in range(1, len(rows)):
        length = borders[place - 1]
        while length and rows[place] != rows[length]:
            length = borders[length - 1]
        borders[place] = length + (rows[place] == rows[length])
    return borders[-1] if len(set(later[: borders[-1]])) >= MIN_OVERLAP else 0
