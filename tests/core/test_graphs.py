import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.stats import kstest

from edgeopt.core.network import mixing, topologies
from edgeopt.core.network.faults import Faults
from edgeopt.core.network.links import Links
from edgeopt.core.rng import Purpose, uniform


def links(graph):
    return {(a, b) for a, b in zip(graph.owner.tolist(), graph.peer.tolist(), strict=True) if a < b}


@pytest.mark.parametrize(
    ("graph", "expected"),
    [
        (topologies.ring(1), set()),
        (topologies.ring(2), {(0, 1)}),
        (topologies.ring(4), {(0, 1), (1, 2), (2, 3), (0, 3)}),
        (topologies.line(3), {(0, 1), (1, 2)}),
        (topologies.star(4), {(0, 1), (0, 2), (0, 3)}),
        (topologies.complete(3), {(0, 1), (0, 2), (1, 2)}),
        (topologies.grid(5), {(0, 1), (1, 2), (3, 4), (0, 3), (1, 4)}),
    ],
)
def test_named_graphs(graph, expected):
    assert links(graph) == expected


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 9, 40])
@pytest.mark.parametrize("build", [topologies.regular, topologies.geometric])
def test_random_graphs_are_connected_and_seeded(build, size):
    graph = build(size, 3)
    assert connected_components(graph.laplacian(np.ones(len(graph.owner))))[0] == 1
    assert links(graph) == links(build.__wrapped__(size, 3))
    assert size < 9 or links(graph) != links(build(size, 4))
    assert (graph.owner[graph.opposite] == graph.peer).all()


@pytest.mark.parametrize("degree", [2, 3, 4, 9])
def test_regular_graphs_are_regular(degree):
    assert topologies.regular(10, 0, degree).degree.tolist() == [degree] * 10


def test_metropolis_weights():
    line = topologies.line(3)
    expected = np.array([[2, 1, 0], [1, 1, 1], [0, 1, 2]]) / 3
    assert np.allclose(np.eye(3) - line.laplacian(mixing.metropolis(line)), expected)
    assert np.allclose(np.eye(3) - line.laplacian(mixing.lazy_metropolis(line)), (np.eye(3) + expected) / 2)
    assert np.allclose(mixing.from_matrix(line, expected.tolist()), 1 / 3)


def test_uniform_is_the_documented_hash():
    def scramble(z):
        z = (z + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    assert scramble(0) == 0xE220A8397B1DCDAF  # SplitMix64's first output
    stream = scramble(scramble(scramble(7) ^ 2) ^ 99)
    assert (
        uniform(7, Purpose.MESSAGE_LOSS, np.array([5]), 99)[0]
        == (scramble(stream ^ scramble(5)) >> 11) / 2**53
    )


def test_draws_are_uniform_and_independent():
    draws = np.array([uniform(0, Purpose.LINK_FAILURE, np.arange(8), k) for k in range(2000)])
    assert kstest(draws.ravel(), "uniform").pvalue > 1e-4
    assert np.abs(np.corrcoef(np.hstack([draws[1:], draws[:-1]]).T) - np.eye(16)).max() < 0.1


def test_links_fail_both_ways_and_messages_one_way():
    graph = topologies.ring(4)
    ends = Links(graph, mixing.metropolis(graph), range(4))
    faults = Faults(0, np.full(8, 0.25), np.array([0.7, 0.1, 0.1, 0.1]), np.zeros(4))
    up = np.array([faults.links_up(ends, k) for k in range(3000)])
    losses = np.array([faults.losses(ends.peer, ends.owner, k, 0) for k in range(3000)])
    delivered = losses == 0
    assert np.isclose(losses[:, graph.peer == 0].mean(), 0.7 / 0.3, atol=0.15)
    assert (up == up[:, graph.opposite]).all()
    assert np.allclose(up.mean(axis=0), 0.75, atol=0.04)
    assert np.allclose(delivered.mean(axis=0), np.where(graph.peer == 0, 0.3, 0.9), atol=0.04)
