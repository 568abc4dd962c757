"""How much a node listens to each neighbour: the entries of W, one for each end of a link."""

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.graph import Graph
from edgeopt.errors import InputError


def metropolis(graph: Graph) -> Array:
    return 1 / (1 + np.maximum(graph.degree[graph.owner], graph.degree[graph.peer]))


def lazy_metropolis(graph: Graph) -> Array:
    """Half the Metropolis weights, which makes W positive definite."""
    return metropolis(graph) / 2


def from_matrix(graph: Graph, rows: list[list[float]]) -> Array:
    """Check a user's own W, and return its entries on the links."""
    if len(rows) != graph.size or any(len(row) != graph.size for row in rows):
        raise InputError(
            f"network.weights: give {graph.size} rows of {graph.size} numbers, one for each node."
        )
    matrix = np.array(rows)
    linked = np.eye(graph.size, dtype=bool)
    linked[graph.owner, graph.peer] = True
    rules = {
        "must be symmetric": np.abs(matrix - matrix.T) > 1e-12,
        "must have rows that sum to 1": np.diag(np.abs(matrix.sum(axis=1) - 1) > 1e-9),
        "must be 0 where there is no link": ~linked & (matrix != 0),
        "must be positive on the diagonal and on every link": linked & (matrix <= 0),
    }
    for rule, broken in rules.items():
        if broken.any():
            row, column = np.argwhere(broken)[0] + 1
            raise InputError(f"network.weights, row {row}, column {column}: the matrix {rule}.")
    return ((matrix + matrix.T) / 2)[graph.owner, graph.peer]


def mean_square_mixing(graph: Graph, weights: Array, link_failure: Array) -> Array:
    """Return E[W²] − 11ᵀ/N, when links fail independently."""
    mean = np.eye(graph.size) - graph.laplacian(weights * (1 - link_failure))
    variance = graph.laplacian(2 * weights**2 * link_failure * (1 - link_failure))
    return mean @ mean + variance - 1 / graph.size
