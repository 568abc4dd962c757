"""Graphs and their spectra at a cost in step with the links, against plain loops and scipy."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import eigvalsh
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import eigs
from scipy.spatial import KDTree
from support.fleets import fleet_of, made_up

from core.test_graphs import links
from edgeopt.core.network import mixing, spectra, topologies
from edgeopt.core.network.graph import Graph
from edgeopt.core.rng import Purpose, shuffled, uniform
from edgeopt.engines import check_for_engine
from edgeopt.errors import InputError
from edgeopt.job.files import build_job
from edgeopt.job.planning import build_plan

SIZE = 2100  # past the dense eigenvalues
NAMED = ["line", "ring", "star", "grid", "regular", "geometric"]


def plan_of(size, topology, **sections):
    network = {"nodes": size, "topology": topology} | sections.pop("network", {})
    job = build_job({"model": {"loss": "squared"}, "network": network} | sections, [])
    return build_plan(job, tuple(job.names), None)


def laplacian_of(graph, values):
    return sparse.csgraph.laplacian(sparse.csr_matrix((values, (graph.owner, graph.peer)))).toarray()


@pytest.mark.parametrize(("size", "degree"), [(8, 3), (9, 4), (12, 9), (60, 4), (501, 6)])
def test_a_regular_graph_is_what_swapping_one_pair_at_a_time_gives(size, degree):
    """Nodes of different releases must build the same graph."""
    steps = [*range(1, degree // 2 + 1), *[size // 2] * (degree % 2)]
    present = {frozenset((node, (node + step) % size)) for node in range(size) for step in steps}
    for sweep in range(10):
        listed = sorted(map(sorted, present))
        order = shuffled(5, Purpose.TOPOLOGY, len(listed), 0, sweep)
        for first, second in zip(order[::2], order[1::2], strict=False):
            (a, b), (c, d) = listed[first], listed[second][:: 1 if first < second else -1]
            new = {frozenset((a, c)), frozenset((b, d))}
            if len({a, b, c, d}) == 4 and not new & present:
                present = present - {frozenset((a, b)), frozenset((c, d))} | new
    assert set(map(frozenset, links(topologies.regular(size, 5, degree)))) == present


@pytest.mark.parametrize(("size", "radius"), [(5, 3.0), (30, 0.6), (30, 0.5), (400, 0.125), (5000, 0.04)])
def test_a_geometric_graph_links_just_the_near_pairs(size, radius):
    points = uniform(1, Purpose.TOPOLOGY, np.arange(2 * size), 0).reshape(2, size).T
    assert links(topologies.geometric(size, 1, radius)) == KDTree(points).query_pairs(radius)


@given(st.lists(st.tuples(st.integers(0, 24), st.integers(0, 24)).filter(lambda link: link[0] != link[1])))
def test_pieces_and_reach(pairs):
    graph, matrix = Graph(25, pairs, directed=True), np.zeros((25, 25))
    for pair in pairs:
        matrix[pair] = 1
    count, labels = connected_components(matrix, directed=False)
    expected = [np.flatnonzero(labels == label).tolist() for label in range(count)]
    assert graph.pieces() == sorted(expected, key=lambda piece: (-len(piece), piece))
    for backward, own in ((False, matrix), (True, matrix.T.copy())):
        assert set(graph.unreached(backward)) == set(range(25)) - set(breadth_first_order(own, 0)[0])


@pytest.mark.parametrize("topology", NAMED)
def test_estimates_against_dense_eigenvalues(topology, monkeypatch):
    monkeypatch.setattr(spectra, "MAX_DENSE", 0)
    plan = plan_of(450, topology, faults={"link_failure": 0.2})
    graph = plan.graph
    _, gap, *_, top = eigvalsh(laplacian_of(graph, np.ones(len(graph.owner))))
    assert graph.spectrum[1] == pytest.approx(gap, rel=0.03)  # it may be λ₃, where the two are close
    assert 1 - 1e-9 <= graph.spectrum[-1] / top <= 1.0101
    assert 1 - 1e-9 <= (1 - plan.lowest_mixing) / eigvalsh(laplacian_of(graph, plan.mixing))[-1] <= 1.0101
    assert plan.lowest_mixing > 0
    mean = np.eye(450) - laplacian_of(graph, 0.8 * plan.mixing)
    square = mean @ mean + laplacian_of(graph, 2 * 0.2 * 0.8 * plan.mixing**2)
    assert 1 - plan.contraction**2 == pytest.approx(1 - eigvalsh(square)[-2], rel=0.03)


@pytest.mark.parametrize("size", [10_000, pytest.param(90_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("topology", ["line", "ring", "grid"])
def test_slow_mixing_graphs_in_any_order_against_closed_forms(topology, size):
    named, order = getattr(topologies, topology)(size), np.random.default_rng(0).permutation(size)
    graph = Graph(size, order[np.column_stack([named.owner, named.peer])])
    span = {"line": size, "ring": size / 2, "grid": size**0.5}[topology]
    assert graph.spectrum[1] == pytest.approx(4 * np.sin(np.pi / 2 / span) ** 2, rel=0.01)
    assert graph.spectrum[-1] == 2 * graph.degree.max()


@pytest.mark.parametrize("size", [50, SIZE])
def test_where_push_sum_settles(size):
    chords = np.random.default_rng(0).integers(size, size=(size, 2)).tolist()
    pairs = {(node, (node + 1) % size) for node in range(size)} | {(a, b) for a, b in chords if a != b}
    senders, hearers = np.array([*pairs, *((node, node) for node in range(size))]).T
    shares = sparse.csr_matrix((1 / np.bincount(senders)[senders], (hearers, senders)))
    settled = eigs(shares, 1)[1][:, 0].real
    assert mixing.settled_shares(Graph(size, pairs, True)) == pytest.approx(
        settled / settled.mean(), rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("topology", NAMED)
def test_memory_is_in_step_with_the_links(topology):
    tracemalloc.start()
    try:
        plan = plan_of(10_000, topology)
        assert 0 < plan.graph.spectrum[1] < plan.graph.spectrum[-1] and 0 < plan.contraction < 1
        assert tracemalloc.get_traced_memory()[1] < 600 * plan.graph.link_count  # a matrix is 800 MB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("size", "topology", "keys", "message"),
    [
        (1_000_001, "ring", {}, "from 1 to 1,000,000"),
        (100_000, "complete", {}, "4,999,950,000 links, and the limit is 5,000,000"),
        (100_000, "regular", {"degree": 5000}, "network.degree = 5000 makes some 250,000,000 links"),
        (100_000, "geometric", {"radius": 0.5}, "network.radius = 0.5 makes"),
        (100_000, "geometric", {"radius": 1e-300}, "fell into pieces"),
    ],
)
def test_too_large_a_graph_is_refused(size, topology, keys, message):
    with pytest.raises(InputError, match=message):
        plan_of(size, topology, network=keys)


@pytest.mark.parametrize("engine", ["mqtt", "sim"])
def test_only_the_array_engine_takes_very_many_nodes(tmp_path, engine):
    fleet = fleet_of(tmp_path, *made_up(count=SIZE, features=1), network={"nodes": SIZE})
    assert check_for_engine("array", fleet) == []
    with pytest.raises(InputError, match="Use --engine array"):
        check_for_engine(engine, fleet)
