"""Exact first-order methods. Each keeps a correction whose sum over the fleet is zero, so a link
must count at both ends or at neither. Written with that correction, they also stand failing links."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.methods.stepped import Stepped
from edgeopt.core.neighbours import Broadcast
from edgeopt.core.nodes import Nodes, State
from edgeopt.core.requests import Steps


@dataclass(frozen=True)
class Corrected(Stepped):
    remedy = "resend"
    exact = True

    def memory(self, x: Array, nodes: Nodes) -> State:
        return {"correction": nodes.zeros()}


class GradientTracking(Corrected):
    """DIGing (Nedić, Olshevsky and Shi): x⁺ = W x − α y;   y⁺ = W y + ∇f(x⁺) − ∇f(x)."""

    condition = "(1 + λ_min(W))² / (2L)"

    def largest_step(self, nodes: Nodes) -> float:
        return (1 + nodes.plan.lowest_mixing) ** 2 / 2

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        x, y = state["x"], nodes.gradient(state["x"]) + state["correction"]
        both = np.hstack([x, y])
        heard = yield Broadcast(both)
        pull_x, pull_y = np.hsplit(heard.pull(both), 2)
        return {"x": x + pull_x - self.alpha(state, k) * y, "correction": state["correction"] + pull_y}


class Extra(Corrected):
    """Shi, Ling, Wu and Yin: x⁺⁺ = (I + W) x⁺ − ½(I + W) x − α (∇f(x⁺) − ∇f(x))."""

    def default_step(self, nodes: Nodes) -> float:
        return self.largest_step(nodes) / 2

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        x, correction = state["x"], state["correction"]
        pull = (yield Broadcast(x)).pull(x)
        return {
            "x": x + pull + correction - self.alpha(state, k) * nodes.gradient(x),
            "correction": correction + pull / 2,
        }


class Nids(Corrected):
    """Li, Shi and Yan: x⁺⁺ = ½(I + W)(2 x⁺ − x − α (∇f(x⁺) − ∇f(x))), after one plain gradient step."""

    condition = "2 / L"

    def largest_step(self, nodes: Nodes) -> float:
        return 2.0

    def default_step(self, nodes: Nodes) -> float:
        return 1.0

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        moved = state["x"] + state["correction"] - self.alpha(state, k) * nodes.gradient(state["x"])
        if k == 0:
            return {"x": moved}
        half_pull = (yield Broadcast(moved)).pull(moved) / 2
        return {"x": moved + half_pull, "correction": state["correction"] + half_pull}
