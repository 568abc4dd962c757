"""The named topologies: ring, grid and so on. Each is connected, and a function of its size and the seed alone."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from edgeopt.core.arrays import Array, Index, distinct
from edgeopt.core.network.graph import Graph
from edgeopt.core.rng import Purpose, shuffled, uniform
from edgeopt.errors import InputError

MAX_LINKS = 5_000_000
SWEEPS = 10

Keys = NDArray[np.int64]  # a link from a to b, with a < b, as a × size + b


def line(size: int) -> Graph:
    return Graph(size, _onward(np.arange(size - 1), 1))


def ring(size: int, directed: bool = False) -> Graph:
    return Graph(size, _onward(np.arange(size if size > 1 else 0), 1) % size, directed)


def star(size: int) -> Graph:
    return Graph(size, np.outer(np.arange(1, size), [0, 1]))


def complete(size: int) -> Graph:
    check_links(size * (size - 1) // 2, 'network.topology = "complete"', 'Use "regular", which mixes fast.')
    return Graph(size, np.column_stack(np.triu_indices(size, 1)))


def grid(size: int) -> Graph:
    """Fill the rows of the smallest square that holds the nodes."""
    width = math.ceil(math.sqrt(size))
    across = np.flatnonzero(np.arange(1, size) % width)
    return Graph(size, np.vstack([_onward(across, 1), _onward(np.arange(size - width), width)]))


@lru_cache(maxsize=1)  # a run asks again, for its summary and its report
def regular(size: int, seed: int, degree: int | None = None) -> Graph:
    """Give every node `degree` random neighbours: by default 4, or all the others if they are fewer."""
    if degree is None:
        degree = min(4, size - 1)
    if not min(2, size - 1) <= degree < size or size * degree % 2:
        raise InputError(
            f"network.degree: no connected graph on {size} nodes gives each {degree} neighbours. "
            f"Choose a degree from 2 to {size - 1} that makes nodes × degree even."
        )
    check_links(size * degree // 2, f"network.degree = {degree}", "Lower it.")
    steps = np.array([*range(1, degree // 2 + 1), *([size // 2] if degree % 2 else [])], np.intp)
    nodes = np.arange(size)[:, None]
    first = distinct(_keys(nodes, (nodes + steps) % size, size))
    for attempt in _attempts(size):
        keys = first
        for sweep in range(SWEEPS):
            keys = _rewired(keys, shuffled(seed, Purpose.TOPOLOGY, len(keys), attempt, sweep), size)
        if (graph := Graph(size, np.column_stack(np.divmod(keys, size)))).is_connected():
            return graph
    return Graph(size, np.column_stack(np.divmod(first, size)))


@lru_cache(maxsize=1)
def geometric(size: int, seed: int, radius: float | None = None) -> Graph:
    """Scatter the nodes on the unit square, and link those within `radius` of each other."""
    if radius is None:
        radius = math.sqrt(math.log(size + 1) / size)
    expected = min(math.pi * min(radius, 1) ** 2, 1) * size * (size - 1) / 2
    check_links(round(expected), f"network.radius = {radius:.3g}", 'Lower it, or use topology = "regular".')
    for attempt in (attempts := _attempts(size)):
        x, y = uniform(seed, Purpose.TOPOLOGY, np.arange(2 * size), attempt).reshape(2, size)
        if (graph := Graph(size, _within(x, y, radius))).is_connected():
            return graph
    raise InputError(
        f"network.radius: {len(attempts)} layouts of {size} nodes all fell into pieces at {radius:.3g}. Raise it."
    )


def check_links(count: int, cause: str, way_out: str) -> None:
    if count > MAX_LINKS:
        raise InputError(f"{cause} makes some {count:,} links, and the limit is {MAX_LINKS:,}. {way_out}")


def _attempts(size: int) -> range:
    """Return the tries at a connected graph.

    A large one is nearly always connected or nearly never, so it gets few.
    """
    return range(min(max(400_000 // size, 3), 200))


def _onward(nodes: Index, step: int) -> Index:
    return np.column_stack([nodes, nodes + step])


def _keys(a: Index, b: Index, size: int) -> Keys:
    return np.minimum(a, b).astype(np.int64) * size + np.maximum(a, b)


def _rewired(keys: Keys, order: Index, size: int) -> Keys:
    """Swap the ends of pairs of links in turn, which keeps every degree. No swap may double a link."""
    pairs = order[: len(order) // 2 * 2].reshape(-1, 2)
    (a, c), (b, d) = np.divmod(keys[pairs.T], size)
    c, d = np.where(pairs[:, 0] < pairs[:, 1], [c, d], [d, c])
    apart = (a != c) & (a != d) & (b != c) & (b != d)
    pairs, new = pairs[apart], np.column_stack([_keys(a, c, size), _keys(b, d, size)])[apart]
    # Order matters only for swaps that want a link which exists, or which another wants: few, in a sparse graph.
    both = np.sort(np.append(keys, new))
    wanted = both[1:][both[1:] == both[:-1]]
    held = np.isin(keys, wanted)
    contested = np.flatnonzero(held[pairs].any(axis=1) | np.isin(new, wanted).any(axis=1))
    present, allowed = set(keys[held].tolist()), np.ones(len(pairs), bool)
    for swap, old, own in zip(
        contested, keys[pairs[contested]].tolist(), new[contested].tolist(), strict=True
    ):
        allowed[swap] = present.isdisjoint(own)
        if allowed[swap]:
            present.difference_update(old)
            present.update(own)
    keys = keys.copy()
    keys[pairs[allowed]] = new[allowed]
    return np.sort(keys)


def _within(x: Array, y: Array, radius: float) -> Index:
    """Return the near pairs. In cells at least as wide as the radius, they lie in the same or adjoining ones."""
    side = max(1, int(min(1 / radius, math.sqrt(len(x)))))
    stride = side + 1  # an empty cell ends each row, so that none adjoins the next row's first
    cells = (y * side).astype(np.intp) * stride + (x * side).astype(np.intp)
    order = np.argsort(cells, kind="stable")
    cells, x, y, places, found = cells[order], x[order], y[order], np.arange(len(x)), []
    for first, last_cell in (
        (places + 1, cells + 1),  # the rest of its own cell, and the next
        (np.searchsorted(cells, cells + stride - 1), cells + stride + 1),  # three cells of the next row
    ):
        counts = np.searchsorted(cells, last_cell, "right") - first
        a = np.repeat(places, counts)
        b = np.arange(len(a)) + np.repeat(first - np.cumsum(counts) + counts, counts)
        near = np.hypot(x[a] - x[b], y[a] - y[b]) <= radius
        found.append(np.column_stack([order[a[near]], order[b[near]]]))
    return np.vstack(found)
