from dataclasses import dataclass, field

import numpy as np

from edgeopt.core.method import Broadcast, Method, State
from edgeopt.core.nodes import Nodes
from edgeopt.core.requests import Steps, Sum


@dataclass(frozen=True)
class Dgd(Method):
    """Distributed gradient descent: x_i ← x_i + Σ_j w_ij (x_j − x_i) − α ∇f_i(x_i).

    Its limit lies O(α) from the optimum. By default α = λ_min(W) / L.
    """

    step: float | None = field(default=None, metadata={"gt": 0})

    def start(self, nodes: Nodes) -> Steps[State]:
        own = np.linalg.eigvalsh(nodes.cost.hessian_bound())[:, -1:]
        (smoothness,) = yield Sum(own.astype(float), add=np.maximum)
        lowest = nodes.plan.mixing_spectrum[0]
        # The second term serves a W that is not positive definite: any α below (1 + λ_min) / L is stable.
        step = self.step or max(lowest, (1 + lowest) / 10) / smoothness
        return {"x": nodes.zeros(), "step": np.array(step)}

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        x = state["x"]
        heard = yield Broadcast(x)
        return {"x": x + heard.pull(x) - state["step"] * nodes.cost.gradient(x)}
