"""The whole fleet as one block: no broker and no clock."""

from typing import Any

import numpy as np

from edgeopt.core.graph import Graph
from edgeopt.core.requests import Arrivals, Exchange, Handover, Request, Sum
from edgeopt.core.solver import Solver
from edgeopt.core.stopping import Status
from edgeopt.engines.engine import Controls, Outcome, gather
from edgeopt.errors import InputError
from edgeopt.job.prepare import Fleet
from edgeopt.node.outbox import Traffic


def run(fleet: Fleet, controls: Controls) -> Outcome:
    if controls.broker:
        raise InputError(
            "--broker has no use in the array engine, which sends nothing. Remove one of the two."
        )
    graph = fleet.plan.graph
    solver = Solver(fleet.plan, range(graph.size), fleet.shards, controls.observe)
    answer, checks, traffic = None, 0, [Traffic()] * graph.size
    with np.errstate(all="ignore"):
        while not controls.stop.is_set() and (request := solver.resume(answer)):
            answer = _answer(request, graph)
            if len(solver.history) > checks:
                checks = len(solver.history)
                controls.watch(gather([solver], traffic, None))
    return gather([solver], traffic, solver.status or Status.STOPPED)


def _answer(request: Request, graph: Graph) -> Any:
    match request:
        case Exchange():
            return Arrivals(
                request.values[graph.opposite if request.per_link else graph.peer], request.expected
            )
        case Sum():
            return request.then(request.add.reduce(request.parts))
        case Handover():
            return [{source: request.values[source] for source in sources} for sources in request.sources]
    return None
