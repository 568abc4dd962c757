"""A user's own method. After `pip install examples/heavy_ball`, set method.name = "heavy-ball"."""

from dataclasses import dataclass

from edgeopt.plugin import Array, Broadcast, Nodes, State, Stepped, Steps, key


@dataclass(frozen=True)
class HeavyBall(Stepped):
    """Distributed gradient descent with momentum.

    v_i ← momentum · v_i + (1 − momentum) ∇f_i(x_i)
    x_i ← x_i + Σ_j w_ij (x_j − x_i) − α v_i
    """

    # A key of [method]. `step` is inherited, with a default from the data.
    momentum: float = key(0.5, ge=0, lt=1)

    def memory(self, x: Array, nodes: Nodes) -> State:
        return {"v": nodes.zeros()}

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        x = state["x"]
        heard = yield Broadcast(x)
        v = self.momentum * state["v"] + (1 - self.momentum) * nodes.gradient(x)
        return {"x": x + heard.pull(x) - self.alpha(state, k) * v, "v": v}
