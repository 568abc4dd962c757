"""The whole fleet as one block: no broker and no clock."""

from typing import Any

import numpy as np

from edgeopt.core.arrays import Array, Index
from edgeopt.core.graph import Graph
from edgeopt.core.requests import Arrivals, Exchange, Request, Sum
from edgeopt.core.solver import Solver
from edgeopt.core.stopping import Status
from edgeopt.engines.engine import Controls, Outcome, gather
from edgeopt.errors import InputError
from edgeopt.job.prepare import Fleet
from edgeopt.node import wire
from edgeopt.node.outbox import Traffic
from edgeopt.node.protocol import ADDER


def run(fleet: Fleet, controls: Controls) -> Outcome:
    if controls.broker:
        raise InputError(
            "--broker has no use in the array engine, which sends nothing. Remove one of the two."
        )
    solver = Solver(fleet.plan, range(fleet.plan.graph.size), fleet.shards)
    network = Network(fleet.plan.graph)
    answer, checks = None, 0
    with np.errstate(all="ignore"):
        while not controls.stop.is_set() and (request := solver.resume(answer)):
            answer = network.answer(request)
            if len(solver.history) > checks:
                checks = len(solver.history)
                controls.watch(gather([solver], network.traffic(), None))
    return gather([solver], network.traffic(), solver.status or Status.STOPPED)


class Network:
    """Moves values between rows, and counts what real nodes would have sent."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._sent = np.zeros((graph.size, 2), np.intp)  # messages and bytes

    def answer(self, request: Request) -> Any:
        match request:
            case Exchange():
                return self._exchange(request)
            case Sum():
                return self._sum(request)
        return None

    def traffic(self) -> list[Traffic]:
        return [Traffic(*sent) for sent in self._sent.tolist()]

    def _exchange(self, exchange: Exchange) -> Arrivals:
        graph = self._graph
        links = np.bincount(graph.owner[exchange.sending], minlength=graph.size)
        self._count(links if exchange.per_link else np.minimum(links, 1), exchange.values.shape[1])
        return Arrivals(
            exchange.values[graph.opposite if exchange.per_link else graph.peer], exchange.expected
        )

    def _sum(self, request: Sum) -> Array:
        total = request.then(request.add.reduce(request.parts))
        if self._graph.size > 1:
            adds = (np.arange(self._graph.size) == ADDER).astype(np.intp)
            self._count(1 - adds, request.parts.shape[1])
            self._count(adds, len(total))
        return total

    def _count(self, values_sent: Index, size: int) -> None:
        self._sent += values_sent[:, None] * wire.cost(size)
