"""Build the graph from the nodes' coordinates and radio range: network.positions and network.range."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from edgeopt.core.network.graph import Graph
from edgeopt.core.network.topologies import check_links
from edgeopt.data import read_text
from edgeopt.errors import InputError, listed
from edgeopt.job.files import JobFile
from edgeopt.job.paths import placed
from edgeopt.job.schema import MAX_NODES, Job


def with_placed_nodes(file: JobFile) -> Job:
    """Default network.nodes to the names in the positions file, where one data file is to be split."""
    job = file.job
    if not job.network.positions or job.network.nodes or job.data.split_by:
        return job
    if not isinstance(job.data.path, str) or re.search(r"[*?\[]", job.data.path):
        return job
    return _with_network(job, nodes=list(read_positions(file.folder / job.network.positions)))


def with_links(job: Job, folder: Path, names: Sequence[str]) -> Job:
    """Replace network.positions and network.range by the edges between nodes that are in range."""
    network = job.network
    if network.positions is None and network.range is None:
        return job
    if network.positions is None or network.range is None:
        raise InputError("network.positions and network.range go together. Give both.")
    if network.topology or network.edges is not None:
        raise InputError(
            "network.positions gives the graph, and so does network.topology or network.edges. Keep one."
        )
    path = placed(folder, network.positions)
    places = _places(path, names)
    links = _in_range(places, network.range)
    main, *others = Graph(len(names), links).pieces()
    if others:
        gap = _tree([places[a] for a in main]).query([places[b] for piece in others for b in piece])[0].min()
        cut_off = listed(names[node] for piece in others for node in piece)
        raise InputError(
            f"network.range = {network.range:g} does not reach {cut_off}. The nearest gap is {gap:.4g}."
        )
    return _with_network(job, positions=None, range=None, edges=[[names[a], names[b]] for a, b in links])


def read_positions(path: Path) -> dict[str, tuple[float, ...]]:
    """Read lines of a name, x, y and maybe z. The first may be a header."""
    lines = [
        (n, line.strip()) for n, line in enumerate(read_text(path).split("\n"), 1) if line.strip(" \t,;")
    ]
    positions: dict[str, tuple[float, ...]] = {}
    for place, (number, line) in enumerate(line for line in lines if not line[1].startswith("#")):
        separator = next((mark for mark in ";\t," if mark in line), None)
        name, *cells = (cell.strip().strip('"') for cell in line.rstrip(",;").split(separator))
        try:
            point = tuple(float(cell.replace(",", ".").replace("−", "-")) for cell in cells)
        except ValueError:
            point = ()
        if not place and not any(re.search(r"\d", cell) for cell in cells):
            if re.fullmatch(r"[xyz]|lat\w*|lon\w*|lng", name, re.IGNORECASE):
                raise InputError(
                    f'{path}, line {number}: the first column is "{name}". Put the nodes\' names first.'
                )
            continue
        if (
            len(point) not in (2, 3)
            or len(point) != len(next(iter(positions.values()), point))
            or not all(map(math.isfinite, point))
        ):
            raise InputError(f'{path}, line {number}: "{line[:40]}" is not a name and 2 or 3 numbers.')
        if name in positions:
            raise InputError(f'{path}, line {number}: "{name}" has a position already. Remove one.')
        positions[name] = point
    if not 0 < len(positions) <= MAX_NODES:
        raise InputError(f"{path} has {len(positions):,} positions. Give from 1 to {MAX_NODES:,}.")
    return positions


def _in_range(places: list[tuple[float, ...]], reach: float) -> list[tuple[int, int]]:
    tree = _tree(places)
    ample = reach * (1 + 1e-9)  # the tree's rounding must not decide a link at the very limit
    count = (tree.count_neighbors(tree, ample) - len(places)) // 2
    check_links(count, f"network.range = {reach:g}", "Lower it.")
    return [(a, b) for a, b in sorted(tree.query_pairs(ample)) if math.dist(places[a], places[b]) <= reach]


def _tree(places: list[tuple[float, ...]]) -> Any:
    from scipy.spatial import KDTree

    return KDTree(places)


def _places(path: Path, names: Sequence[str]) -> list[tuple[float, ...]]:
    positions = read_positions(path)
    if positions.keys() >= set(names):
        return [positions[name] for name in names]
    if len(positions) == len(names) and positions.keys().isdisjoint(names):
        return list(positions.values())
    raise InputError(
        f"{path} has no position for {listed(name for name in names if name not in positions)}. Add them."
    )


def _with_network(job: Job, **keys: object) -> Job:
    return job.model_copy(update={"network": job.network.model_copy(update=keys)})
