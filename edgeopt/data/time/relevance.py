"""Forward selection: find the few of many series that tell most about a target."""

from collections.abc import Mapping

import numpy as np

from edgeopt.core.arrays import Array

_LEAST_ROWS = 10


def most_telling(goal: Array, given: Array, candidates: Mapping[str, Array], most: int) -> list[str]:
    """Add the series that lowers the squared error most, while that is more than the best would by chance."""
    rows = ~np.isnan(goal) & ~np.isnan(given).any(axis=1)
    names = list(candidates)
    if rows.sum() < _LEAST_ROWS:
        return names[:most]
    columns = np.column_stack([_standardised(values[rows]) for values in (*candidates.values(), goal)])
    columns -= given[rows] @ np.linalg.lstsq(given[rows], columns, rcond=None)[0]
    chosen: list[str] = []
    while len(chosen) < most:
        sizes = np.einsum("ij,ij->j", columns, columns)
        sizes[sizes < 1e-9 * len(columns)] = np.inf  # nothing is left of these
        explained = (columns[:, -1] @ columns[:, :-1]) ** 2 / (sizes[:-1] * sizes[-1])
        # Two series that both drift look alike by chance, as if there were fewer rows (Bartlett's formula).
        memory = np.einsum("ij,ij->j", columns[1:], columns[:-1]) / sizes
        shared = np.clip(memory[:-1] * memory[-1], 0, 0.999)
        evidence = -np.log1p(-np.minimum(explained, 1 - 1e-12)) * len(columns) * (1 - shared) / (1 + shared)
        significant = evidence > 2 * np.log(len(names)) + 4
        if not significant.any():
            break
        best = int(np.argmax(np.where(significant, explained, -1)))
        chosen.append(names[best])
        columns -= np.outer(columns[:, best], columns[:, best] @ columns / sizes[best])
    return chosen


def _standardised(values: Array) -> Array:
    """Return the values with mean 0 and deviation 1, and with 0 in each gap."""
    known = ~np.isnan(values)
    if not known.any():
        return np.zeros(len(values))
    values = values / (np.abs(values[known]).max() or 1.0)
    centred = np.where(known, values - values[known].mean(), 0.0)
    return centred / max(centred.std(), 1e-12)
