from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Index, Mask
from edgeopt.core.method import Broadcast, State
from edgeopt.core.methods.diffusion import Diffusion
from edgeopt.core.nodes import Nodes
from edgeopt.core.plan import Plan
from edgeopt.core.requests import Steps
from edgeopt.core.rng import Purpose, uniform


@dataclass(frozen=True)
class Gossip(Diffusion):
    """One random link works in a round: its ends average, and step from there (Ram, Nedić and Veeravalli).

    A node with many links is called on more often, and its rows would count for more. So `balanced`
    scales its step by the mean degree over its own.
    """

    remedy = "resend"  # a held value would be many steps old

    balanced: bool = True

    def default_step(self, nodes: Nodes) -> float:
        degree = np.maximum(nodes.plan.graph.degree, 1)
        return 0.2 * degree.min() / degree.mean()

    def called_on(self, plan: Plan, ids: Index, k: int) -> Mask | None:
        graph = plan.graph
        if graph.size == 1:
            return None
        end = int(uniform(plan.seed, Purpose.GOSSIP, np.zeros(1, np.intp), k)[0] * len(graph.owner))
        return (ids == graph.owner[end]) | (ids == graph.peer[end])

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        heard = yield Broadcast(state["x"])
        middle = state["x"] + heard.pull(state["x"], weight=0.5)
        degree = np.maximum(nodes.plan.graph.degree, 1)
        share = degree.mean() / degree[nodes.ids, None] if self.balanced else 1
        return {"x": nodes.project(middle - share * self.alpha(state, k) * nodes.gradient(middle))}
