"""Jakovetić, Xavier and Moura's Nesterov-like methods for random networks, and their forerunners for
static ones. In all, β_k = k / (k + 3)."""

import math
from dataclasses import dataclass

import numpy as np

from edgeopt.core.algorithm import NodeBlock
from edgeopt.core.arrays import Array, Mask
from edgeopt.core.consensus import Consensus
from edgeopt.core.methods.stepped import Stepped, key
from edgeopt.core.neighbours import Broadcast
from edgeopt.core.nodes import Nodes, State
from edgeopt.core.plan import Plan
from edgeopt.core.requests import Steps
from edgeopt.core.rounds import Rounds
from edgeopt.errors import InputError

MAX_AVERAGINGS = 20_000


@dataclass(frozen=True)
class Nesterov(Stepped):
    remedy = "resend"  # held values slow the averaging, which more than doubles md-ng's error
    condition = "1 / (2L)"

    # False: the paper's variant that needs neither L, nor μ̄, nor N. Its step falls, from 1 by default.
    constants: bool = True

    def largest_step(self, nodes: Nodes) -> float:
        return 0.5

    def default_step(self, nodes: Nodes) -> float:
        return 0.5

    def memory(self, x: Array, nodes: Nodes) -> State:
        return {"y": x}

    def start(self, nodes: Nodes) -> Steps[State]:
        if self.constants:
            return (yield from super().start(nodes))
        x = nodes.first_estimates()
        return {
            "x": x,
            "y": x,
            "step": np.array(self.step or 1.0),
            "convexity": np.array(nodes.plan.problem.l2),
        }


@dataclass(frozen=True)
class MdNg(Nesterov):
    """x⁺ = W y − α_k ∇f(y);   y⁺ = (1 + β) x⁺ − β W x;   α_k = c / (k + 1)."""

    decay: float = key(1.0, ge=0, le=1)

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        mixed_y, mixed_x = np.hsplit((yield from _averaged(np.hstack([state["y"], state["x"]]), 1)), 2)
        x = mixed_y - self.alpha(state, k) * nodes.gradient(state["y"])
        return {"x": x, "y": _ahead(x, mixed_x, k)}


class DNg(MdNg):
    """As md-ng, but y⁺ = (1 + β) x⁺ − β x. It needs W positive definite, and diverges when links fail."""

    def check(self, plan: Plan) -> list[str]:
        safe = (
            plan.lowest_mixing > 0 and not plan.faults.link_failure.any() and plan.idling.schedule == "none"
        )
        return (
            [] if safe else ["d-ng needs positive definite weights and links that stay up. md-ng does not."]
        )

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        x = (yield from _averaged(state["y"], 1)) - self.alpha(state, k) * nodes.gradient(state["y"])
        return {"x": x, "y": _ahead(x, state["x"], k)}


@dataclass(frozen=True)
class MdNc(Nesterov):
    """(a, b) = (y − α ∇f(y), x), averaged τ_k times;   x⁺ = a;   y⁺ = (1 + β) a − β b."""

    exact = True

    def check(self, plan: Plan) -> list[str]:
        if self.constants and self.averagings(plan, 1) > MAX_AVERAGINGS:
            raise InputError(
                f"method.name: this network mixes so slowly that a round would take over {MAX_AVERAGINGS:,} "
                'exchanges. Add links, lower faults.link_failure, or use "admm".'
            )
        absent = plan.faults.gradient_failure.any() or plan.idling.awake < 1
        return [
            "A node that sleeps or lacks a gradient misses all of a round's averaging, and the momentum "
            'builds on that, so this method will not settle. "md-ng" and "admm" do.'
        ] * bool(absent)

    def run_on_block(self, block: NodeBlock) -> Steps[None]:
        return _CheckedEveryRound(self, block, _LongRounds).run()

    def alpha(self, state: State, k: int) -> float:
        return super().alpha(state, k) / (1 if self.constants or self.decay else math.sqrt(k + 1))

    def averagings(self, plan: Plan, k: int) -> int:
        if not self.constants:
            return k + 1
        random = plan.faults.link_failure.any() or plan.idling.schedule != "none"
        rate = -math.log(min(max(plan.contraction, 1e-8), 1 - 1e-12))
        return math.ceil((3 * math.log(k + 1) + random * math.log(plan.graph.size)) / rate)

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        both = np.hstack([state["y"] - self.alpha(state, k) * nodes.gradient(state["y"]), state["x"]])
        x, mixed_x = np.hsplit((yield from _averaged(both, self.averagings(nodes.plan, k))), 2)
        return {"x": x, "y": _ahead(x, mixed_x, k)}


class DNc(MdNc):
    """x⁺ = y − α ∇f(y), averaged τ_k times;   y⁺ = (1 + β) x⁺ − β x, averaged τ_k times."""

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        times = self.averagings(nodes.plan, k)
        x = yield from _averaged(state["y"] - self.alpha(state, k) * nodes.gradient(state["y"]), times)
        return {"x": x, "y": (yield from _averaged(_ahead(x, state["x"], k), times))}


class _LongRounds(Rounds):
    """A round is many exchanges, and links fail anew in each."""

    def links_up(self, k: int, step: int) -> Mask:
        return self.plan.faults.links_up(self.links, k, step)


class _CheckedEveryRound(Consensus):
    def next_check(self, k: int) -> int:
        return k + 1


def _averaged(values: Array, times: int) -> Steps[Array]:
    for _ in range(times):
        heard = yield Broadcast(values)
        values = values + heard.pull(values)
    return values


def _ahead(x: Array, before: Array, k: int) -> Array:
    return x + k / (k + 3) * (x - before)
