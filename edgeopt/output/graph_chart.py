"""The report's picture of the graph, with each link coloured by what it lost."""

from __future__ import annotations

from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from edgeopt.core.arrays import Array, Index
from edgeopt.core.network.graph import Graph
from edgeopt.output import charts
from edgeopt.output.layout import positions
from edgeopt.output.traffic import LinkTraffic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_NODES, MAX_LINKS = 1000, 15_000
NEARBY = 60  # nodes to draw of a graph past those limits
MAX_NUMBERED = 10  # links
COLOURS = ["#9db4c8", "#f0b840", "#d9541e", "#7a0f2b"]


def nodes_to_draw(traffic: LinkTraffic) -> Index:
    graph = traffic.graph
    if graph.size <= MAX_NODES and graph.link_count <= MAX_LINKS:
        return np.arange(graph.size)
    worst = traffic.worst_first[0] if len(traffic.worst_first) else 0
    return np.array(list(islice(graph.walk([int(graph.owner[worst]), int(graph.peer[worst])]), NEARBY)))


def draw(traffic: LinkTraffic, nodes: Index) -> str:
    place = np.full(traffic.graph.size, -1)
    place[nodes] = np.arange(len(nodes))
    pairs = np.column_stack([place[traffic.graph.owner], place[traffic.graph.peer]])
    inside = (pairs >= 0).all(axis=1)
    points = positions(Graph(len(nodes), pairs[inside]))
    figure = charts.new_figure(3.6)
    axes = figure.subplots()
    xlim, ylim = np.column_stack([points.min(axis=0) - 0.12, points.max(axis=0) + 0.12]).tolist()
    axes.set(aspect="equal", xlim=xlim, ylim=ylim)
    axes.set_axis_off()
    receivers, senders = points[pairs[inside].T]
    _links(axes, senders, receivers, traffic.share_missed[inside])
    _nodes(axes, points, [traffic.names[node] for node in nodes], traffic.missing)
    return charts.as_svg(figure, "The graph, with each link's losses")


def _links(axes: Axes, senders: Array, receivers: Array, shares: Array) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.ticker import PercentFormatter

    halves, silent = np.stack([senders, (senders + receivers) / 2], axis=1), np.isnan(shares)
    many, worst = len(shares) > charts.MAX_SHAPES, np.nanmax(shares, initial=0)
    width = float(np.clip(25 / np.sqrt(len(shares)), 0.5, 3.5))
    axes.add_collection(
        LineCollection(
            list(halves[silent]),
            colors="#8a94a3",
            linestyles=":",
            linewidths=min(width, 1.2),
            rasterized=many,
        )
    )
    order = np.argsort(shares)[: np.count_nonzero(~silent)]  # the worst on top
    lines = LineCollection(list(halves[order]), array=shares[order], rasterized=many)
    lines.set(cmap=LinearSegmentedColormap.from_list("loss", COLOURS), clim=(0, max(worst * 1.15, 0.1)))
    # On a long ring a link is shorter than a thin line is wide.
    lines.set_linewidth(4 if np.abs(senders - receivers).max() < 0.05 else width)
    axes.add_collection(lines)
    if not worst:
        return
    axes.figure.colorbar(lines, ax=axes, shrink=0.6, format=PercentFormatter(1, 0), label="messages missed")
    for (x, y), share in zip(0.68 * senders + 0.32 * receivers, shares, strict=True):
        if len(shares) <= 2 * MAX_NUMBERED and share > 0:
            box = {"boxstyle": "round,pad=0.12", "facecolor": "white", "linewidth": 0}
            axes.text(
                x, y, f"{share:.0%}" if share >= 0.01 else "<1%", size=7, ha="center", va="center", bbox=box
            )


def _nodes(axes: Axes, points: Array, names: list[str], missing: set[str]) -> None:
    gone = np.array([name in missing for name in names])
    size, many = min(60, 600 / len(names)), len(names) > charts.MAX_SHAPES
    axes.scatter(
        points[~gone, 0], points[~gone, 1], size, charts.INK, linewidths=0, zorder=3, rasterized=many
    )
    axes.scatter(points[gone, 0], points[gone, 1], 60, COLOURS[-1], marker="x", zorder=3, rasterized=many)
    for name, (x, y) in zip(names, points, strict=True) if len(names) <= charts.MAX_LABELS else ():
        above = y > -0.01
        axes.annotate(
            charts.short_label(name),
            (x, y),
            (0, 6 if above else -7),
            textcoords="offset points",
            size=9,
            ha="center",
            va="bottom" if above else "top",
            bbox={"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.8, "linewidth": 0},
        )
