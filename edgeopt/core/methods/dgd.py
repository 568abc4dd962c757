"""Distributed gradient descent (DGD), with idling nodes."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.algorithm import NodeBlock
from edgeopt.core.arrays import Array
from edgeopt.core.consensus import Consensus
from edgeopt.core.methods.stepped import Stepped
from edgeopt.core.neighbours import Broadcast
from edgeopt.core.nodes import Nodes, State
from edgeopt.core.plan import Plan
from edgeopt.core.requests import Steps


@dataclass(frozen=True)
class Dgd(Stepped):
    """x_i ← project(x_i + Σ_j w_ij (x_j − x_i) − (α / p_k) ∇f_i(x_i)). Its limit lies O(α) from the optimum.

    Jakovetić, Bajović, Krejić and Krklec Jerinkić, "Distributed Gradient Methods with Variable
    Number of Working Nodes". With subgradients, the estimate is the running average of x_i.
    """

    subgradients = True
    projects = True
    condition = "λ_min(W) / L"

    average: bool | None = None  # by default, for a loss that is not smooth

    def largest_step(self, nodes: Nodes) -> float:
        return nodes.plan.lowest_mixing

    def default_step(self, nodes: Nodes) -> float:
        # The paper needs W positive definite and x bounded. Without those, α / p_k must stay below (1 + λ_min) / L.
        lowest = nodes.plan.lowest_mixing
        return min(max(lowest, (1 + lowest) / 10), 0.9 * (1 + lowest) * nodes.plan.idling.least_probability)

    def memory(self, x: Array, nodes: Nodes) -> State:
        return (
            {"earlier": nodes.zeros(), "since": np.zeros((len(x), 1))} if self._averages(nodes.plan) else {}
        )

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        x = state["x"]
        heard = yield Broadcast(x)
        moved = nodes.gradient(x)  # from here on in place: a new array costs more than its arithmetic
        moved *= -self.alpha(state, k) / nodes.awake_chance
        moved += heard.mixed()
        moved = nodes.project(moved)
        if not self._averages(nodes.plan):
            return {"x": moved}
        return {"x": moved, "earlier": _sum_of_iterates(state, k + 1), "since": np.full((len(x), 1), k + 1.0)}

    def run_on_block(self, block: NodeBlock) -> Steps[None]:
        return (_Averaged if self._averages(block.plan) else Consensus)(self, block).run()

    def _averages(self, plan: Plan) -> bool:
        return not plan.problem.loss.smooth if self.average is None else self.average


class _Averaged(Consensus):
    """A node's estimate is the running average of its iterates."""

    def estimates(self, state: State, rounds: int) -> Array:
        return _sum_of_iterates(state, rounds) / rounds if rounds else state["x"]


def _sum_of_iterates(state: State, rounds: int) -> Array:
    """x has stood still from round `since` on, so a sleeping node has nothing to update."""
    return state["earlier"] + (rounds - state["since"]) * state["x"]
