"""Diffusion (Chen and Sayed): a gradient step and an averaging, in either order."""

from dataclasses import dataclass

from edgeopt.core.methods.stepped import Stepped
from edgeopt.core.neighbours import Broadcast
from edgeopt.core.nodes import Nodes, State
from edgeopt.core.requests import Steps


@dataclass(frozen=True)
class Diffusion(Stepped):
    subgradients = True
    projects = True
    condition = "2 / L"

    def largest_step(self, nodes: Nodes) -> float:
        return 2.0


class Atc(Diffusion):
    """Adapt, then combine: x ← W (x − α ∇f(x))."""

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        adapted = state["x"] - self.alpha(state, k) * nodes.gradient(state["x"])
        heard = yield Broadcast(adapted)
        return {"x": nodes.project(adapted + heard.pull(adapted))}


class Cta(Diffusion):
    """Combine, then adapt: x ← W x − α ∇f(W x)."""

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        heard = yield Broadcast(state["x"])
        combined = state["x"] + heard.pull(state["x"])
        return {"x": nodes.project(combined - self.alpha(state, k) * nodes.gradient(combined))}
