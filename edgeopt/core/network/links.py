"""The link ends that belong to a block of nodes."""

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask
from edgeopt.core.network.graph import Graph

# A product with a matrix of nodes by nodes beats a sum over the links while it has at most so many entries an end.
DENSE = 64


class Links:
    """End e belongs to row `row[e]` of the block. That is node `owner[e]`, and it faces node `peer[e]`."""

    def __init__(self, graph: Graph, weights: Array, nodes: range) -> None:
        ends = self.ends = slice(*np.searchsorted(graph.owner, [nodes.start, nodes.stop]))
        self.owner: Index = graph.owner[ends]
        self.peer: Index = graph.peer[ends]
        self.row: Index = self.owner - nodes.start
        self.weight: Array = weights[ends]
        self.outward: Mask = graph.outward[ends]
        self.inward: Mask = graph.outward[graph.opposite[ends]]
        self.degree: Index = graph.degree[nodes.start : nodes.stop]
        self._first = np.cumsum(self.degree) - self.degree
        self._even = self.degree.min() == self.degree.max()
        self.dense = len(nodes) ** 2 <= min(DENSE * len(self), 10**6)
        self._spread = np.empty((0, 0))
        self._last_weights: tuple[Mask, Array] | None = None
        self._last_pulling: tuple[Mask, float | None, Array] | None = None
        self._last_mixing: tuple[Mask, Array] | None = None

    def __len__(self) -> int:
        return len(self.owner)

    def spread(self, values: Array) -> Array:
        """Give each end its node's row. The next call overwrites it: a large fleet pays dearly for new memory."""
        if self._spread.shape != (shape := (len(self), values.shape[1])):
            self._spread = np.empty(shape)
        return values.take(self.row, axis=0, out=self._spread, mode="clip")  # "raise" would go through a copy

    def total(self, values: Array) -> Array:
        """Add up a value for each end into one for each node."""
        if not len(self):  # the graph is connected, so only a fleet of one has a node without links
            return np.zeros((len(self.degree), *values.shape[1:]))
        if values.ndim == 2 and self._even:
            return np.einsum("nec->nc", values.reshape(len(self.degree), -1, values.shape[1]))
        return np.add.reduceat(values, self._first, axis=0)

    def weights(self, counts: Mask, weight: float | None) -> Array:
        if weight is not None:
            return np.where(counts, weight, 0.0)
        last = self._last_weights
        if not (last and last[0] is counts):
            last = self._last_weights = counts, np.where(counts, self.weight, 0.0)
        return last[1]

    def pulling(self, counts: Mask, weight: float | None) -> Array:
        """Return W − I over the ends that count, for a block that is the whole fleet."""
        last = self._last_pulling
        if not (last and last[0] is counts and last[1] == weight):
            weights = self.weights(counts, weight)
            matrix = np.diag(-self.total(weights).astype(float))
            matrix[self.row, self.peer] = weights
            last = self._last_pulling = counts, weight, matrix
        return last[2]

    def mixing(self, counts: Mask) -> Array:
        """Return W, likewise."""
        last = self._last_mixing
        if not (last and last[0] is counts):
            last = self._last_mixing = counts, self.pulling(counts, None) + np.eye(len(self.degree))
        return last[1]

    def count(self, times: Index | Mask) -> Index:
        return np.bincount(self.row, times, minlength=len(self.degree)).astype(np.intp)
