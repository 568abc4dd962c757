"""Push-sum, for directed graphs."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.methods.stepped import Stepped, key
from edgeopt.core.neighbours import Broadcast
from edgeopt.core.network.mixing import settled_shares
from edgeopt.core.nodes import Nodes, State
from edgeopt.core.requests import Steps


@dataclass(frozen=True)
class PushSum(Stepped):
    """Subgradient-push (Nedić and Olshevsky), for links that go one way.

    A node splits (u_i, y_i) evenly among itself and those it sends to, and adds up what it gets.
    Then x_i = u_i / y_i, and u_i ← u_i − α_k ∇f_i(x_i).
    """

    remedy = "resend"  # a lost share would leave the fleet's sum for good
    subgradients = True
    directed = True
    condition = "2 y_min / L, where y_min is the least that a y_i settles at"

    decay: float = key(0.5, ge=0, le=1)

    def largest_step(self, nodes: Nodes) -> float:
        return 2 * float(settled_shares(nodes.plan.graph).min())

    def default_step(self, nodes: Nodes) -> float:
        return self.largest_step(nodes) / 2

    def memory(self, x: Array, nodes: Nodes) -> State:
        return {"mass": np.column_stack([x, np.ones(len(x))])}

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        share = state["mass"] / (1 + nodes.links.count(nodes.sending))[:, None]
        heard = yield Broadcast(share)
        u, y = np.hsplit(share + heard.total(weight=1), [-1])
        return {"x": u / y, "mass": np.hstack([u - self.alpha(state, k) * nodes.gradient(u / y), y])}
