"""The named graphs. Each is connected, and a function of its size and the seed alone."""

import math
from itertools import combinations

import numpy as np

from edgeopt.core.chance import Purpose, shuffled, uniform
from edgeopt.core.graph import Graph
from edgeopt.errors import InputError

ATTEMPTS = 200


def line(size: int) -> Graph:
    return Graph(size, ((i, i + 1) for i in range(size - 1)))


def ring(size: int, directed: bool = False) -> Graph:
    return Graph(size, ((i, (i + 1) % size) for i in range(size) if size > 1), directed)


def star(size: int) -> Graph:
    return Graph(size, ((0, i) for i in range(1, size)))


def complete(size: int) -> Graph:
    return Graph(size, combinations(range(size), 2))


def grid(size: int) -> Graph:
    """Fill the rows of the smallest square that holds the nodes."""
    width = math.ceil(math.sqrt(size))
    across = [(i, i + 1) for i in range(size - 1) if (i + 1) % width]
    return Graph(size, across + [(i, i + width) for i in range(size - width)])


def regular(size: int, seed: int, degree: int | None = None) -> Graph:
    """Give every node `degree` random neighbours: by default 4, or all the others if they are fewer."""
    if degree is None:
        degree = min(4, size - 1)
    if not min(2, size - 1) <= degree < size or size * degree % 2:
        raise InputError(
            f"network.degree: no connected graph on {size} nodes gives each {degree} neighbours. "
            f"Choose a degree from 2 to {size - 1} that makes nodes × degree even."
        )
    steps = [*range(1, degree // 2 + 1), *([size // 2] if degree % 2 else [])]
    links = sorted({_link(i, (i + step) % size) for i in range(size) for step in steps})
    for attempt in range(ATTEMPTS):
        graph = Graph(size, _rewired(links, seed, attempt))
        if len(graph.pieces()) == 1:
            return graph
    return Graph(size, links)


def geometric(size: int, seed: int, radius: float | None = None) -> Graph:
    """Scatter the nodes on the unit square, and link those within `radius` of each other."""
    if radius is None:
        radius = math.sqrt(math.log(size + 1) / size)
    for attempt in range(ATTEMPTS):
        x, y = uniform(seed, Purpose.TOPOLOGY, np.arange(2 * size), attempt).reshape(2, size)
        near = np.triu(np.hypot(x[:, None] - x, y[:, None] - y) <= radius, k=1)
        graph = Graph(size, zip(*np.nonzero(near), strict=True))
        if len(graph.pieces()) == 1:
            return graph
    raise InputError(
        f"network.radius: {ATTEMPTS} layouts of {size} nodes all fell into pieces at {radius:.3g}. Raise it."
    )


def _rewired(links: list[tuple[int, int]], seed: int, attempt: int) -> list[tuple[int, int]]:
    """Swap the ends of random pairs of links, which keeps every degree."""
    present = set(links)
    for sweep in range(10):
        links = sorted(present)
        order = shuffled(seed, Purpose.TOPOLOGY, len(links), attempt, sweep).tolist()
        for first, second in zip(order[::2], order[1::2], strict=False):
            (a, b), (c, d) = links[first], links[second]
            swapped = {_link(a, c), _link(b, d)} if first < second else {_link(a, d), _link(b, c)}
            if len({a, b, c, d}) == 4 and not swapped & present:
                present ^= {(a, b), (c, d), *swapped}
    return sorted(present)


def _link(a: int, b: int) -> tuple[int, int]:
    return (a, b) if a < b else (b, a)
