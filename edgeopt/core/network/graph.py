"""The communication graph: its links, its connectivity and its Laplacian."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask
from edgeopt.core.network import spectra


class Graph:
    """Nodes 0 to size − 1 and their links.

    A link is stored twice, once for each end. End e belongs to `owner[e]` and faces `peer[e]`;
    ends are sorted by owner, then by peer. In a directed graph, `outward[e]` says whether the owner
    sends to the peer.
    """

    def __init__(self, size: int, links: Iterable[tuple[int, int]] | Index, directed: bool = False) -> None:
        pairs = np.asarray(links if isinstance(links, np.ndarray) else list(links), np.intp).reshape(-1, 2)
        first, second = pairs.astype(np.int64).T  # a key outgrows 32 bits
        self.size = size
        self._keys = np.sort(np.append(first * size + second, second * size + first))
        self._keys = self._keys[np.diff(self._keys, prepend=-1) > 0]
        self.link_count = len(self._keys) // 2
        self.owner: Index = (self._keys // size).astype(np.intp, copy=False)
        self.peer: Index = (self._keys % size).astype(np.intp, copy=False)
        self.opposite: Index = np.argsort(self.peer, kind="stable")
        self.degree: Index = np.bincount(self.owner, minlength=size)
        self.outward: Mask = np.full(len(self._keys), not directed)
        if directed:
            self.outward[self.ends(pairs[:, 0], pairs[:, 1])] = True

    def ends(self, owners: Index, peers: Index) -> Index:
        """Return the numbers of these ends, which must exist."""
        return np.searchsorted(self._keys, owners.astype(np.int64) * self.size + peers)

    def neighbours(self, node: int) -> list[int]:
        first, last = np.searchsorted(self.owner, [node, node + 1])
        return self.peer[first:last].tolist()

    def walk(self, starts: list[int], usable: Mask | None = None) -> Iterator[int]:
        """Yield the nodes that can be reached from these over the usable ends, breadth first."""
        bounds, queue, seen = [0, *np.cumsum(self.degree).tolist()], list(starts), set(starts)
        peers = self.peer if usable is None else np.where(usable, self.peer, self.owner)
        for node in queue:
            yield node
            found = [peer for peer in peers[bounds[node] : bounds[node + 1]].tolist() if peer not in seen]
            seen.update(found)
            queue += found

    def roots(self) -> Index:
        """Return for each node the lowest one in its connected component (piece).

        Pieces hook on to their lowest neighbouring piece, so the passes number about log N even on a line.
        """
        root, a, b = np.arange(self.size), self.owner, self.peer
        while len(a):
            np.minimum.at(root, a, b)
            while ((above := root[root]) != root).any():
                root = above
            apart = root[a] != root[b]
            a, b = root[a[apart]], root[b[apart]]
        return root

    def is_connected(self) -> bool:
        return not self.roots().any()

    def pieces(self) -> list[list[int]]:
        """Return the connected components, largest first."""
        pieces: dict[int, list[int]] = {}
        for node, root in enumerate(self.roots().tolist()):
            pieces.setdefault(root, []).append(node)
        return sorted(pieces.values(), key=len, reverse=True)

    def unreached(self, backward: bool) -> list[int]:
        """Return the nodes that node 0 cannot reach along the links' directions, or that cannot reach it."""
        reached = set(self.walk([0], self.outward[self.opposite] if backward else self.outward))
        return [node for node in range(self.size) if node not in reached]

    def laplacian(self, weights: Array) -> Array:
        """Return the Laplacian under a weight for each end. The mixing matrix W is I minus this."""
        matrix = np.zeros((self.size, self.size))
        matrix[self.owner, self.peer] = -weights
        return matrix - np.diag(matrix.sum(axis=1))

    def differences(self, weights: Array) -> spectra.Operator:
        """Return the product with the Laplacian, without the matrix. The graph must be connected."""
        first, own = np.cumsum(self.degree) - self.degree, np.bincount(self.owner, weights)
        return lambda x: own * x - np.add.reduceat(weights * x.take(self.peer), first)

    def top_eigenvalue(self, weights: Array) -> float:
        """Return the Laplacian's largest eigenvalue. On a large graph it may be 1% too high."""
        if self.size <= spectra.MAX_DENSE:
            return float(np.linalg.eigvalsh(self.laplacian(weights))[-1])
        gershgorin = 2 * float(np.bincount(self.owner, weights).max())
        return min(spectra.top(self.differences(weights), self.size), gershgorin)

    def gap(self, apply: spectra.Operator) -> float:
        """Estimate the spectral gap (second-least eigenvalue) of a matrix like a Laplacian of this graph."""
        *_, farthest = self.walk([0])  # node 0 may lie in the middle of a line
        return spectra.gap(apply, np.fromiter(self.walk([farthest]), np.intp))

    @cached_property
    def spectrum(self) -> Array:
        """The least, second-least and largest eigenvalue of the unweighted Laplacian."""
        ones = np.ones(len(self.owner))
        if self.size <= spectra.MAX_DENSE:
            return np.linalg.eigvalsh(self.laplacian(ones)).astype(float)[[0, min(1, self.size - 1), -1]]
        return np.array([0, self.gap(self.differences(ones)), self.top_eigenvalue(ones)])
