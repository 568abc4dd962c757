"""Mixing (consensus) weights: the entries of W, one for each end of a link."""

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.network import spectra
from edgeopt.core.network.graph import Graph
from edgeopt.errors import InputError

MAX_SPLITS = 2000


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


def contraction(graph: Graph, weights: Array, link_failure: Array) -> float:
    """Return ‖E[W²] − 11ᵀ/N‖^½, the factor by which a round of mixing shrinks the disagreement."""
    if graph.size <= spectra.MAX_DENSE:
        square = np.linalg.eigvalsh(mean_square_mixing(graph, weights, link_failure))[-1]
    else:
        # With L the mean Laplacian, I − E[W²] = 2L − L² − the variance.
        mean = graph.differences(weights * (1 - link_failure))
        variance = graph.differences(2 * weights**2 * link_failure * (1 - link_failure))
        square = 1 - graph.gap(lambda x: mean(2 * x - mean(x)) - variance(x))
    return float(np.sqrt(max(square, 0)))


def settled_shares(graph: Graph) -> Array:
    """Return the stationary weights of push-sum.

    They are what each node comes to hold, if all start with 1 and keep splitting it evenly with their
    out-neighbours.
    """
    if graph.size <= spectra.MAX_DENSE:
        shares = np.eye(graph.size)
        shares[graph.peer, graph.owner] = graph.outward
        shares /= shares.sum(axis=0)
        system = np.eye(graph.size) - shares + 1 / graph.size
        return np.linalg.solve(system, np.ones(graph.size)).astype(float)
    senders, hearers = graph.owner[graph.outward], graph.peer[graph.outward]
    ways = 1 + np.bincount(senders, minlength=graph.size)
    held = ways / ways.mean()  # the answer, if every node hears as many as it sends to
    for _ in range(MAX_SPLITS):
        share, before = held / ways, held
        held = share + np.bincount(hearers, share[senders], graph.size)
        if np.allclose(held, before, rtol=1e-9, atol=0):
            break
    return held
