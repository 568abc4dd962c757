"""The link ends that belong to a block of nodes."""

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask
from edgeopt.core.graph import Graph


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

    def __len__(self) -> int:
        return len(self.owner)

    def total(self, values: Array) -> Array:
        """Add up a value for each end into one for each node."""
        if not len(self):  # the graph is connected, so only a fleet of one has a node without links
            return np.zeros((len(self.degree), *values.shape[1:]))
        return np.add.reduceat(values, self._first, axis=0)

    def count(self, times: Index | Mask) -> Index:
        return np.bincount(self.row, times, minlength=len(self.degree)).astype(np.intp)
