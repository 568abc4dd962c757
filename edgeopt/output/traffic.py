"""Merge the nodes' message counts into one graph of the traffic on each link."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edgeopt.core.arrays import Array, Index
from edgeopt.core.network.graph import Graph
from edgeopt.job.network import build_graph
from edgeopt.job.schema import Job
from edgeopt.output.result import Result


@dataclass(frozen=True)
class LinkTraffic:
    """Message counts by link end: of those due from its peer, how many its owner heard, lost, or missed.

    A message is counted in `down` if it was missed because the link was down.
    """

    names: list[str]
    missing: set[str]
    graph: Graph
    heard: Index
    lost: Index
    down: Index

    @cached_property
    def share_missed(self) -> Array:
        """The fraction of messages missed at each link end, or NaN where nothing was counted."""
        due = self.heard + self.lost + self.down
        return np.where(due > 0, (self.lost + self.down) / np.maximum(due, 1), np.nan)

    @cached_property
    def worst_first(self) -> Index:
        """The link ends at which something was counted, by falling fraction missed."""
        share = self.share_missed
        return np.argsort(-share, kind="stable")[: np.count_nonzero(~np.isnan(share))]


def link_traffic(job: Job, result: Result) -> LinkTraffic:
    names, planned = job.names, build_graph(job.network, job.names, job.seed)
    number = {name: node for node, name in enumerate(names)}
    entries = [_entries(result, number, key) for key in ("heard_from", "lost_from", "down_from")]
    # A fleet that loses a node lays new links around it.
    links = [np.column_stack([planned.owner, planned.peer]), *(own[:, :2] for own in entries)]
    graph = Graph(len(names), np.vstack(links))
    counts = np.zeros((len(entries), len(graph.owner)), np.intp)
    for row, own in zip(counts, entries, strict=True):
        row[graph.ends(own[:, 0], own[:, 1])] = own[:, 2]
    return LinkTraffic(names, set(result.missing_nodes), graph, *counts)


def _entries(result: Result, number: dict[str, int], key: str) -> Index:
    """Return rows of receiver, sender and count. A node may name any sender, so unknown ones are dropped."""
    entries = (
        (number[name], number[peer], count)
        for name, node in result.nodes.items()
        for peer, count in getattr(node, key).items()
        if peer in number and peer != name
    )
    return np.fromiter(entries, np.dtype((np.intp, 3)))
