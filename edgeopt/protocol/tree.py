"""The aggregation tree for a view's sums and heartbeats, so that no node hears from more than a few others."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from edgeopt.core.counts import ROOT

FAN_IN = 16


@dataclass(frozen=True)
class Tree:
    """Nodes go by their place in the view, and fill the levels in that order."""

    size: int
    fan_in: int | None  # None: all are the root's children

    def parent(self, node: int) -> int | None:
        return None if node == ROOT else (node - 1) // (self.fan_in or self.size)

    def children(self, node: int) -> range:
        width = self.fan_in or self.size
        return range(node * width + 1, min((node + 1) * width + 1, self.size))

    def below(self, node: int, without: Collection[int] = ()) -> Iterator[int]:
        """Yield a node's descendants, but for the branches that start at `without`."""
        parents = [node]
        while parents:
            children = [child for child in self.children(parents.pop()) if child not in without]
            parents += children
            yield from children
