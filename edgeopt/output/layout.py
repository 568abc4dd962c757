"""Graph layout: where to draw the nodes of a connected graph."""

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.network.graph import Graph

SWEEPS = 30


def positions(graph: Graph) -> Array:
    """Return a row of x and y for each node, from −1 to 1."""
    steps = np.abs(graph.owner - graph.peer)
    in_order = np.isin(steps, [1, graph.size - 1]).all()
    if in_order or 2 * graph.link_count == graph.size * (graph.size - 1):
        return _circle(graph.size)
    if graph.degree.max() == graph.link_count:  # a star
        return np.insert(_circle(graph.size - 1), graph.degree.argmax(), 0.0, axis=0)
    points = _upright(_by_distance(graph))
    points -= (points.max(axis=0) + points.min(axis=0)) / 2
    return points / np.abs(points).max()


def _circle(count: int) -> Array:
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.sin(angles), np.cos(angles)])


def _upright(points: Array) -> Array:
    """Rotate the points to fit the smallest square."""
    turned = (points @ [1, 1j]) * np.exp(1j * np.radians(np.arange(90)))[:, None]
    best = turned[np.maximum(np.ptp(turned.real, axis=1), np.ptp(turned.imag, axis=1)).argmin()]
    return np.column_stack([best.real, best.imag])


def _by_distance(graph: Graph) -> Array:
    """Make distances on the page like those in hops: classical scaling, then stress majorisation."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import shortest_path
    from scipy.spatial.distance import cdist

    hops = shortest_path(csr_matrix((np.ones(len(graph.owner)), (graph.owner, graph.peer))), unweighted=True)
    squares = hops**2 - (hops**2).mean(axis=0)
    values, vectors = np.linalg.eigh(squares.mean(axis=1, keepdims=True) - squares)
    # Adding a circle separates nodes that have the same neighbours, which scaling puts on one spot.
    points = vectors[:, :-3:-1] * np.sqrt(np.abs(values[:-3:-1]) / 2) + 0.1 * _circle(graph.size)
    weights = np.where(hops > 0, np.maximum(hops, 1) ** -2, 0)
    for _ in range(SWEEPS):
        pushes = weights * hops / np.maximum(cdist(points, points), 1e-9)
        goals = (weights - pushes) @ points + pushes.sum(axis=1, keepdims=True) * points
        points = (points + 4 * goals / weights.sum(axis=1, keepdims=True)) / 5
    return points
