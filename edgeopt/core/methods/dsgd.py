"""Stochastic gradients, from a mini-batch of a node's rows or from its rows in the order they came."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.method import Method
from edgeopt.core.methods.stepped import curvature_range, key
from edgeopt.core.neighbours import Broadcast
from edgeopt.core.nodes import Nodes, State
from edgeopt.core.plan import Plan
from edgeopt.core.requests import Steps, Sum


@dataclass(frozen=True)
class Stochastic(Method):
    """α_k = step / (k + offset)."""

    subgradients = True
    projects = True
    wide = False

    step: float | None = key(None, gt=0)
    offset: float | None = key(None, gt=0)  # 1 when the job gives the step
    batch: int = key(16, ge=1, le=100_000)
    stream: bool = False

    def stable_step(self, plan: Plan) -> float:
        """The most that α L may be."""
        return 2.0

    def start(self, nodes: Nodes) -> Steps[State]:
        smoothness, _ = yield from curvature_range(nodes)
        (of_a_row,) = yield Sum(nodes.cost.steepest_row()[:, None], add=np.maximum)
        stable = self.stable_step(nodes.plan)
        first = min(max(stable, 0.01), 1) / (2 * (smoothness + of_a_row / self.batch))
        if self.step:
            step, offset = self.step, self.offset or 1.0
        elif self.offset:
            step, offset = first * self.offset, self.offset
        else:
            # The rate 1/k needs step · μ > ½. The bound overstates μ, most for a loss that is not quadratic.
            step = (2 if nodes.cost.loss.quadratic else 8) / nodes.curvature.least()
            offset = step / first
        if step / offset > stable / smoothness > 0:
            nodes.warnings.append(
                f"method.step / method.offset = {step / offset:.3g} is above {stable / smoothness:.3g}, so the "
                "first steps overshoot. Raise method.offset."
            )
        x = nodes.project(nodes.first_estimates())
        return {"x": x, "step": np.array(step), "offset": np.array(offset), "move": nodes.zeros()}

    def descent(self, state: State, nodes: Nodes, k: int) -> Array:
        return (
            state["step"]
            / (k + state["offset"])
            * nodes.batch_gradient(state["x"], k, self.batch, self.stream)
        )


@dataclass(frozen=True)
class Dsgd(Stochastic):
    """x_i ← x_i − β_k Σ_j (x_i − x_j) − α_k ĝ_i,   β_k = beta / (k + 1)^nu.

    Jakovetić, Bajović, Sahu and Kar, "Convergence rates for distributed stochastic optimization over
    random networks".
    """

    remedy = "resend"  # held values slow the averaging, which doubles the error

    beta: float | None = key(None, gt=0)
    nu: float = key(0.0, ge=0, le=10)

    def check(self, plan: Plan) -> list[str]:
        warnings = [f"method.nu = {self.nu:g} is above ½, the paper's condition."] * (self.nu > 0.5)
        if self.beta and self.beta > _safe_beta(plan):
            warnings.append(f"method.beta = {self.beta:g} is above 1 / (1 + the largest degree).")
        return warnings

    def stable_step(self, plan: Plan) -> float:
        return 2 - (self.beta or _safe_beta(plan)) * plan.graph.spectrum[-1]

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        x, beta = state["x"], (self.beta or _safe_beta(nodes.plan)) / (k + 1) ** self.nu
        heard = yield Broadcast(x)
        return {"x": nodes.project(x + heard.pull(x, weight=beta) - self.descent(state, nodes, k))}


class CentralSgd(Stochastic):
    """x ← x − α_k · the fleet's mean ĝ_i. The baseline with a centre: every round is a fleet-wide sum."""

    remedy = None

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        yield from ()
        return {"move": self.descent(state, nodes, k)}

    def renew(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        mean = yield Sum((state["x"] - state["move"]) / nodes.fleet_size)
        return {"x": nodes.project(nodes.everywhere(mean)), "move": nodes.zeros()}


def _safe_beta(plan: Plan) -> float:
    return 1 / (1 + plan.graph.degree.max())
