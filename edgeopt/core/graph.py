"""Who talks to whom."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask


class Graph:
    """Nodes 0 to size − 1 and their links.

    A link is stored twice, once for each end. End e belongs to `owner[e]` and faces `peer[e]`;
    ends are sorted by owner, then by peer. In a directed graph, `outward[e]` says whether the owner
    sends to the peer.
    """

    def __init__(self, size: int, links: Iterable[tuple[int, int]], directed: bool = False) -> None:
        pairs = np.array(list(links), dtype=np.intp).reshape(-1, 2)
        ends = np.unique(np.vstack([pairs, pairs[:, ::-1]]), axis=0)
        self.size = size
        self.link_count = len(ends) // 2
        self.owner: Index = ends[:, 0]
        self.peer: Index = ends[:, 1]
        self.opposite: Index = np.lexsort((self.owner, self.peer))
        self.degree: Index = np.bincount(self.owner, minlength=size)
        self.outward: Mask = np.isin(ends @ [size, 1], pairs @ [size, 1]) | (not directed)

    def neighbours(self, node: int) -> list[int]:
        first, last = np.searchsorted(self.owner, [node, node + 1])
        return self.peer[first:last].tolist()

    def pieces(self) -> list[list[int]]:
        """Return the connected pieces, largest first."""
        unseen = set(range(self.size))
        pieces = []
        while unseen:
            piece = [unseen.pop()]
            for node in piece:
                found = unseen.intersection(self.neighbours(node))
                unseen -= found
                piece.extend(found)
            pieces.append(sorted(piece))
        return sorted(pieces, key=lambda piece: (-len(piece), piece))

    def unreached(self, backward: bool) -> list[int]:
        """Return the nodes that node 0 cannot reach along the links' directions, or that cannot reach it."""
        usable = self.outward[self.opposite] if backward else self.outward
        reached = np.arange(self.size) == 0
        while (new := usable & reached[self.owner] & ~reached[self.peer]).any():
            reached[self.peer[new]] = True
        return np.flatnonzero(~reached).tolist()

    def laplacian(self, weights: Array) -> Array:
        """Return the Laplacian under a weight for each end. The mixing matrix W is I minus this."""
        matrix = np.zeros((self.size, self.size))
        matrix[self.owner, self.peer] = -weights
        return matrix - np.diag(matrix.sum(axis=1))

    @cached_property
    def spectrum(self) -> Array:
        """The eigenvalues of the unweighted Laplacian, in rising order."""
        return np.linalg.eigvalsh(self.laplacian(np.ones(len(self.owner)))).astype(float)
