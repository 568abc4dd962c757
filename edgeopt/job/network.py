"""Build the graph, mixing weights and fault probabilities from [network] and [faults], numbering the nodes."""

from collections.abc import Collection, Sequence

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.network import mixing, topologies
from edgeopt.core.network.faults import Faults
from edgeopt.core.network.graph import Graph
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
        return _from_edges(network.edges, names, network.directed)
    if network.directed:
        if network.topology not in (None, "ring"):
            raise InputError('network.directed applies to "ring" or to network.edges. Use one of those.')
        return topologies.ring(len(names), directed=True)
    if network.topology == "regular":
        return topologies.regular(len(names), seed, network.degree)
    if network.topology == "geometric":
        return topologies.geometric(len(names), seed, network.radius)
    return getattr(topologies, network.topology or "ring")(len(names))


def build_weights(network: Network, graph: Graph, link_failure: Array) -> Array:
    if isinstance(network.weights, list):
        return mixing.from_matrix(graph, network.weights)
    if network.weights == "optimized":
        from edgeopt.job.optimized_weights import optimized_weights

        return optimized_weights(graph, link_failure)
    return mixing.metropolis(graph) if network.weights == "metropolis" else mixing.lazy_metropolis(graph)


def build_faults(job: Job, names: Sequence[str], graph: Graph) -> Faults:
    if job.faults.stragglers >= len(names):
        raise InputError(f"faults.stragglers: there are only {len(names)} nodes. Use fewer than that.")
    return Faults(
        seed=job.seed,
        link_failure=_by_link(job.faults.link_failure, names, graph),
        message_loss=_by_node(job.faults.message_loss, names, "faults.message_loss"),
        gradient_failure=_by_node(job.faults.gradient_failure, names, "faults.gradient_failure"),
        stragglers=job.faults.stragglers,
    )


def _by_link(
    probability: float | dict[str, float | dict[str, float]], names: Sequence[str], graph: Graph
) -> Array:
    table = dict(probability) if isinstance(probability, dict) else {"default": probability}
    default = 0.0 if isinstance(table.get("default", {}), dict) else table.pop("default")
    probabilities = np.full(len(graph.owner), default)
    number = {name: node for node, name in enumerate(names)} if table else {}
    for a, peers in table.items():
        check_node(a, number, "faults.link_failure")
        if not isinstance(peers, dict):
            raise InputError(
                f"faults.link_failure.{a} must name a link's other end too, as in {a}.OTHER = {peers}."
            )
        linked = set(graph.neighbours(number[a]))
        for b, own in peers.items():
            check_node(b, number, "faults.link_failure")
            if number[b] not in linked:
                raise InputError(
                    f"faults.link_failure: the graph has no link from {a} to {b}. Remove that entry."
                )
            link = np.array([number[a], number[b]])
            probabilities[graph.ends(link, link[::-1])] = own
    return probabilities


def _by_node(probability: float | dict[str, float], names: Sequence[str], key: str) -> Array:
    if not isinstance(probability, dict):
        return np.full(len(names), probability)
    known = dict.fromkeys([*names, "default"])
    for name in probability:
        check_node(name, known, key)
    return np.array([probability.get(name, probability.get("default", 0.0)) for name in names])


def _from_edges(edges: list[list[str]], names: Sequence[str], directed: bool) -> Graph:
    topologies.check_links(len(edges), "network.edges", "List fewer.")
    number = {name: node for node, name in enumerate(names)}
    for a, b in edges:
        check_node(a, number, "network.edges")
        check_node(b, number, "network.edges")
        if a == b:
            raise InputError(f'network.edges links "{a}" to itself. Remove that edge.')
    graph = Graph(len(names), ((number[a], number[b]) for a, b in edges), directed)
    main, *others = [[names[node] for node in piece] for piece in graph.pieces()]
    if others:
        raise InputError(
            f"network.edges: the graph is in {len(others) + 1} pieces, and no path joins {listed(others[0])} "
            f"to {listed(main)}. Add an edge between them."
        )
    for backward in (False, True) if directed else ():
        if cut_off := listed(names[node] for node in graph.unreached(backward)):
            way = f"from {cut_off} to {names[0]}" if backward else f"from {names[0]} to {cut_off}"
            raise InputError(f"network.edges: no directed path leads {way}. Add an edge that way.")
    return graph


def check_node(name: str, names: Collection[str], key: str) -> None:
    if name not in names:
        raise InputError(f'{key}: there is no node "{name}". {suggest(name, names)}')
