"""A whole run on a block of nodes, as a sequence of requests to an engine."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from edgeopt.core.arrays import Array, pack_upper, unpack_upper
from edgeopt.core.counts import Counts
from edgeopt.core.gradient_codes import copy_shards
from edgeopt.core.method import State
from edgeopt.core.network.links import Links
from edgeopt.core.newton.curvature import Curvature, WideCurvature
from edgeopt.core.nodes import Nodes
from edgeopt.core.objective.build import build_cost
from edgeopt.core.objective.cost import Cost
from edgeopt.core.objective.linear import LinearCost
from edgeopt.core.objective.problem import Effort, Shard
from edgeopt.core.objective.scaling import Scaling, agree_on_scaling
from edgeopt.core.plan import Plan
from edgeopt.core.requests import NEXT_ROUND, Request, Steps, Sum
from edgeopt.core.rounds import Rounds
from edgeopt.core.status import Status
from edgeopt.core.stopping.rule import Check, StoppingRule, next_check, start_stopping_rule
from edgeopt.core.stopping.wide import WideStoppingRule

# Called with a solver before its first round, and after each.
Observe = Callable[["Solver"], None]


@dataclass(frozen=True)
class Resume:
    """Where one node takes a run up. All nodes give the same round."""

    round: int
    estimate: tuple[Array, Array] | None  # weights and intercepts in the data's units, if it has any
    link_state: dict[int, Array]  # by neighbour


class Solver:
    def __init__(
        self,
        plan: Plan,
        block: range,
        shards: Sequence[Shard],
        observe: Observe | None = None,
        resume: Resume | None = None,
    ) -> None:
        self.plan = plan
        self.block = block
        self.links = Links(plan.graph, plan.mixing, block)
        self.counts = Counts(self.links, block, plan.graph.size)
        self.effort = Effort()
        self.sizes = np.array([len(shard.targets) for shard in shards])
        self.round = min(resume.round, plan.rounds) if resume else 0
        self.state: State = {}
        self.x: Array = np.zeros((len(block), plan.problem.width(shards[0].rows.shape[1])))
        self.wide = plan.problem.is_wide(shards[0].rows.shape[1])
        self.scaling: Scaling | None = None
        self.history: list[Check] = []
        self.warnings: list[str] = []
        self._observe = observe
        self._steps = self._run(shards, resume)
        self._request: Request | None = None

    @property
    def status(self) -> Status | None:
        return self.history[-1].status if self.history else None

    def resume(self, answer: Any = None) -> Request | None:
        """Take the answer to the last request and return the next, or None at the end.

        Overflow is no error here, since the checks report it: call this under `np.errstate(all="ignore")`.
        """
        if isinstance(self._request, Sum):
            self.counts.count_total(self._request, len(answer))
        try:
            self._request = self._steps.send(answer)
        except StopIteration:
            return None
        if self._request is not NEXT_ROUND:
            self.counts.count_request(self._request)
        return self._request

    def _run(self, shards: Sequence[Shard], resume: Resume | None) -> Steps[None]:
        method, nodes = self.plan.method, (yield from self._set_up(shards))
        if resume and resume.round:
            yield from _take_up(nodes, resume)
        rule, rounds = (
            (yield from start_stopping_rule(nodes, WideStoppingRule if nodes.cost.wide else StoppingRule)),
            Rounds(nodes),
        )
        self._reach((yield from method.start(nodes)), self.round)
        nodes.bounds = None
        while True:
            self._record((yield from rule.check(self.x, self.round, method.smoothing(self.state))))
            if self.status:
                return
            for k in range(self.round, min(next_check(self.round, method.long_rounds), self.plan.rounds)):
                yield NEXT_ROUND
                self._reach((yield from rounds.run(self.state, k)), k + 1)

    def _record(self, check: Check) -> None:
        self.history.append(check)
        if len(self.history) > 1:  # only the last model is of use, and a wide one is large
            self.history[-2] = self.history[-2]._replace(model=np.empty(0))

    def _reach(self, state: State, rounds: int) -> None:
        self.state, self.round, self.x = state, rounds, self.plan.method.estimates(state, rounds)
        if self._observe:
            self._observe(self)

    def _set_up(self, shards: Sequence[Shard]) -> Steps[Nodes]:
        plan, size = self.plan, self.plan.graph.size
        scaling = self.scaling = yield from agree_on_scaling(plan.problem, shards)
        cost_of, coded = partial(build_cost, plan.problem, nodes=size, effort=self.effort), None
        cost = cost_of(shards, scaling)
        if plan.code:
            scaled = [scaling.apply(shard) for shard in shards] if plan.problem.standardize else shards
            as_is = replace(scaling, centre=0 * scaling.centre, factor=np.ones_like(scaling.factor))
            coded = yield from copy_shards(plan.code, self.block, scaled, partial(cost_of, scaling=as_is))
        bounds = cost.hessian_bound() if plan.method.takes_bounds and not cost.wide else None
        curvature = yield from _agree_on_curvature(cost, size, bounds)
        return Nodes(
            plan=plan,
            ids=np.array(self.block),
            links=self.links,
            cost=cost,
            coded_cost=coded,
            scaling=scaling,
            curvature=curvature,
            counts=self.counts,
            warnings=self.warnings,
            working=np.ones(len(self.block), bool),
            sending=self.links.outward,
            bounds=bounds,
        )


def _agree_on_curvature(cost: Cost, size: int, bounds: Array | None) -> Steps[Curvature]:
    if cost.wide and isinstance(cost, LinearCost):
        return WideCurvature((yield Sum(cost.hessian_diagonal(None) / size, for_stopping=True)))
    mean = cost.pooled().hessian_bound() if bounds is None else bounds.mean(axis=0, keepdims=True)
    return Curvature(unpack_upper((yield Sum(pack_upper(mean) * cost.count / size, for_stopping=True))))


def _take_up(nodes: Nodes, resume: Resume) -> Steps[None]:
    """A node with no estimate of its own starts from the others' mean."""
    width = nodes.cost.width
    own = nodes.scaling.in_solver_units(*resume.estimate)[:width] if resume.estimate else np.zeros(width)
    total = yield Sum(np.append(own, bool(resume.estimate))[None])
    nodes.resumed = nodes.everywhere(own if resume.estimate else total[:-1] / max(total[-1], 1))
    kept = [resume.link_state.get(peer, np.zeros(width)) for peer in nodes.links.peer.tolist()]
    nodes.link_state = np.array(kept).reshape(-1, width)
