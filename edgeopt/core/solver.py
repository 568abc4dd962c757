"""A whole run on a block of nodes, as a sequence of requests to an engine."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from edgeopt.core.arrays import fold, unfold
from edgeopt.core.curvature import Curvature
from edgeopt.core.links import Links
from edgeopt.core.method import State
from edgeopt.core.nodes import Nodes
from edgeopt.core.objective import Objective, Shard
from edgeopt.core.plan import Plan
from edgeopt.core.requests import NextRound, Request, Steps, Sum
from edgeopt.core.rounds import Counts, Rounds
from edgeopt.core.scaling import Scaling, agree_on_scaling
from edgeopt.core.stopping import Check, Judge, Status, next_check


class Solver:
    def __init__(self, plan: Plan, block: range, shards: Sequence[Shard]) -> None:
        self.plan = plan
        self.links = Links(plan.graph, plan.weights, block)
        self.round = 0
        self.state: State = {"x": np.zeros((len(block), shards[0].rows.shape[1] + plan.problem.intercept))}
        self.scaling: Scaling | None = None
        self.history: list[Check] = []
        self.counts = Counts(np.zeros(len(block), np.intp), np.zeros(len(self.links), np.intp))
        self._steps = self._run(shards)

    @property
    def status(self) -> Status | None:
        return self.history[-1].status if self.history else None

    def resume(self, answer: Any = None) -> Request | None:
        """Take the answer to the last request and return the next, or None at the end.

        Overflow is no error here, since the checks report it: call this under `np.errstate(all="ignore")`.
        """
        try:
            return self._steps.send(answer)
        except StopIteration:
            return None

    def _run(self, shards: Sequence[Shard]) -> Steps[None]:
        nodes = yield from self._set_up(shards)
        (first_objective,) = yield Sum(nodes.cost.value(nodes.zeros())[:, None] / nodes.fleet_size)
        judge, rounds = Judge(nodes, first_objective), Rounds(nodes, self.counts)
        self.state = yield from self.plan.method.start(nodes)
        while True:
            self.history.append((yield from judge.check(self.state["x"], self.round)))
            if self.status:
                return
            for k in range(self.round, min(next_check(self.round), self.plan.rounds)):
                yield NextRound()
                self.state = yield from rounds.run(self.state, k)
                self.round = k + 1

    def _set_up(self, shards: Sequence[Shard]) -> Steps[Nodes]:
        problem, size = self.plan.problem, self.plan.graph.size
        scaling = self.scaling = yield from agree_on_scaling(problem, shards)
        cost = Objective(problem, [scaling.apply(shard) for shard in shards], size / scaling.row_count)
        bound = unfold((yield Sum(fold(cost.hessian_bound()) / size)))
        return Nodes(self.plan, self.links, cost, scaling, Curvature(bound))
