"""From a job's [network] and [faults], which speak of names, to the core's arrays."""

from collections.abc import Sequence

import numpy as np

from edgeopt.core import topologies, weights
from edgeopt.core.arrays import Array
from edgeopt.core.faults import Faults
from edgeopt.core.graph import Graph
from edgeopt.errors import InputError, listed, suggest
from edgeopt.job.schema import Job, Network


def build_graph(network: Network, names: Sequence[str], seed: int) -> Graph:
    if network.topology and network.edges is not None:
        raise InputError("network.topology and network.edges both give the graph. Keep one.")
    for key, topology in (("degree", "regular"), ("radius", "geometric")):
        if getattr(network, key) is not None and network.topology != topology:
            raise InputError(
                f'network.{key} applies only to topology = "{topology}". Remove it, or set that.'
            )
    if network.edges is not None:
        return _from_edges(network.edges, names)
    if network.topology == "regular":
        return topologies.regular(len(names), seed, network.degree)
    if network.topology == "geometric":
        return topologies.geometric(len(names), seed, network.radius)
    return getattr(topologies, network.topology or "ring")(len(names))


def build_weights(network: Network, graph: Graph) -> Array:
    if isinstance(network.weights, list):
        return weights.from_matrix(graph, network.weights)
    return weights.metropolis(graph) if network.weights == "metropolis" else weights.lazy_metropolis(graph)


def build_faults(job: Job, names: Sequence[str]) -> Faults:
    loss = _by_node(job.faults.message_loss, names, "faults.message_loss")
    return Faults(job.seed, job.faults.link_failure, loss)


def _by_node(chance: float | dict[str, float], names: Sequence[str], key: str) -> Array:
    if not isinstance(chance, dict):
        return np.full(len(names), chance)
    for name in chance:
        _check_node(name, [*names, "default"], key)
    return np.array([chance.get(name, chance.get("default", 0.0)) for name in names])


def _from_edges(edges: list[list[str]], names: Sequence[str]) -> Graph:
    number = {name: node for node, name in enumerate(names)}
    for a, b in edges:
        _check_node(a, number, "network.edges")
        _check_node(b, number, "network.edges")
        if a == b:
            raise InputError(f'network.edges links "{a}" to itself. Remove that edge.')
    graph = Graph(len(names), ((number[a], number[b]) for a, b in edges))
    main, *others = [[names[node] for node in piece] for piece in graph.pieces()]
    if others:
        raise InputError(
            f"network.edges: the graph is in {len(others) + 1} pieces, and no path joins {listed(others[0])} "
            f"to {listed(main)}. Add an edge between them."
        )
    return graph


def _check_node(name: str, names: Sequence[str] | dict[str, int], key: str) -> None:
    if name not in names:
        raise InputError(f'{key}: there is no node "{name}". {suggest(name, names)}')
