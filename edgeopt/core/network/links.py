"""The link ends that belong to a block of nodes."""

from functools import cached_property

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

    def count(self, times: Index | Mask) -> Index:
        return np.bincount(self.row, times, minlength=len(self.degree)).astype(np.intp)


class ActiveLinks:
    """The link ends that count in an exchange, with their mixing weights.

    The matrices are for a block that is the whole fleet. Where no link ever fails, one instance serves all rounds.
    """

    def __init__(self, links: Links, mask: Mask) -> None:
        self.links, self.mask = links, mask

    @cached_property
    def weights(self) -> Array:
        return np.where(self.mask, self.links.weight, 0.0)

    @cached_property
    def degree(self) -> Array:
        """Σ_j w_ij, as a column."""
        return self.links.total(self.weights)[:, None]

    @cached_property
    def adjacency(self) -> Array:
        """W without its diagonal."""
        matrix = np.zeros((len(self.links.degree),) * 2)
        matrix[self.links.row, self.links.peer] = self.weights
        return matrix

    @cached_property
    def mixing(self) -> Array:
        """W."""
        return self.adjacency + np.diag(1 - self.degree[:, 0])
