from dataclasses import dataclass, replace

import numpy as np

from edgeopt.core import wide
from edgeopt.core.arrays import Array, dots, fold, unfold
from edgeopt.core.constraints import Ball
from edgeopt.core.hinge import SLACK, duality_gap
from edgeopt.core.linear import LinearCost
from edgeopt.core.links import Links
from edgeopt.core.losses import SoftHinge
from edgeopt.core.method import Method, PerLink, State
from edgeopt.core.nodes import Nodes
from edgeopt.core.requests import Steps, Sum

# Chosen for the slowest cases, nodes whose rows are very unlike: see docs/choosing.md.
RELAXATION = 0.8
GAIN = 1.8
RENEWALS = frozenset(8 * 3**power for power in range(20))
SHARPEN_EVERY = 10
SHARPEN_BY = 3.0
SHARPEN_AT = 4.0
WIDE_ACCURACY = 0.1


@dataclass(frozen=True)
class Admm(Method):
    """Relaxed ADMM (Bastianello, Carli, Schenato and Todescato), with a matrix penalty P.

        x_i  ← argmin f_i(x) + (deg_i / 2) xᵀP x − xᵀ Σ_j z_ij
        z_ji ← (1 − r) z_ji + r (2 P x_i − z_ij),  if j hears i

    A lost message only postpones an update of z, so it needs no remedy. P is the fleet's mean
    Hessian times GAIN / √(λ₂ λ_max) of the graph's Laplacian, renewed ever more seldom as x settles.
    The hinge's kink is rounded off, over a width that shrinks whenever the fleet has caught up with it.
    """

    remedy = None
    exact = True
    subgradients = True
    projects = True
    proximal = True
    per_link = ("z",)

    def start(self, nodes: Nodes) -> Steps[State]:
        state = {} if nodes.cost.loss.smooth else {"rounding": np.array(1.0)}
        x, nodes = nodes.project(nodes.first_estimates()), _rounded(nodes, state)
        penalty = yield from _agree_on_penalty(nodes, None if nodes.resumed is None else x)
        anchor = x.copy()
        # A target far from zero would cost many rounds, so the links first pull toward its mean.
        if nodes.plan.start is None and nodes.resumed is None and not nodes.cost.loss.classifies:
            anchor[:, nodes.cost.weight_count :] = nodes.scaling.mean_target
        multipliers = 0 if nodes.keepsakes is None else nodes.keepsakes
        return state | {
            "x": x,
            "z": _times(anchor, penalty)[nodes.links.row] + multipliers,
            "penalty": penalty,
        }

    def keepsakes(self, state: State, links: Links) -> Array:
        """The links' multipliers, which do not depend on P."""
        return state["z"] - _times(state["x"], state["penalty"])[links.row]

    def rounding(self, state: State) -> float | None:
        return float(state["rounding"]) if "rounding" in state else None

    def renew(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        x, changes, rounding = state["x"], {}, self.rounding(state)
        if rounding and (k + 1) % SHARPEN_EVERY == 0:
            model = (yield Sum(x)) / nodes.fleet_size
            gap = yield from duality_gap(nodes, x, model, rounding, for_stopping=False)
            sharp_enough = gap.of_rounding <= SLACK * nodes.plan.tolerance * gap.objective / 2
            if gap.objective - gap.floor <= SHARPEN_AT * gap.of_rounding and not sharp_enough:
                changes = {"rounding": np.array(rounding / SHARPEN_BY)}
        elif rounding or k + 1 not in RENEWALS or (nodes.cost.loss.quadratic and not nodes.cost.kinks):
            return {}
        penalty = yield from _agree_on_penalty(_rounded(nodes, state), x)
        shift = _times(x, penalty - state["penalty"])
        return changes | {"z": state["z"] + shift[nodes.links.row], "penalty": penalty}

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        z, penalty = state["z"], state["penalty"]
        x = _newton_step(_rounded(nodes, state), state["x"], penalty, nodes.links.total(z))
        heard = yield PerLink(2 * _times(x, penalty)[nodes.links.row] - z)
        return {"x": x, "z": np.where(heard.counts[:, None], z + RELAXATION * (heard.values - z), z)}


def _times(x: Array, penalty: Array) -> Array:
    """Of a wide model, P is a diagonal."""
    return x @ penalty if penalty.ndim == 2 else x * penalty


def _rounded(nodes: Nodes, state: State) -> Nodes:
    if "rounding" not in state or not isinstance(nodes.cost, LinearCost):
        return nodes
    return replace(nodes, cost=nodes.cost.with_loss(SoftHinge(float(state["rounding"]))))


def _bend_of_ball(nodes: Nodes, x: Array, ball: Ball) -> Steps[Array]:
    """Pressing on the ball acts like a further l2, of the size of its multiplier."""
    bounded = np.arange(nodes.cost.width) < nodes.cost.weight_count
    (pressure,) = yield Sum(-dots(nodes.cost.gradient(x), x * bounded)[:, None] / nodes.fleet_size)
    return np.diag(np.where(bounded, max(pressure, 0) / ball.radius**2, 0.0))


def _agree_on_penalty(nodes: Nodes, x: Array | None) -> Steps[Array]:
    """Take the curvature around x, or its bound for None."""
    cost, problem = nodes.cost, nodes.plan.problem
    spectrum = nodes.plan.graph.spectrum
    gain = GAIN / np.sqrt(spectrum[1] * spectrum[-1]) if nodes.fleet_size > 1 else 1.0
    if cost.wide and isinstance(cost, LinearCost):
        diagonal = yield Sum(cost.hessian_diagonal(x) / nodes.fleet_size)
        # Most directions have no curvature but l2's, so P lies between that and the diagonal.
        return 1.5 * gain * diagonal**0.75 * problem.l2**0.25
    hessians = cost.hessian_bound() if x is None else cost.typical_hessian(x)
    if x is not None and isinstance(problem.constraint, Ball):
        hessians = hessians + (yield from _bend_of_ball(nodes, x, problem.constraint))

    def finish(mean: Array) -> Array:
        return fold(gain * nodes.curvature.definite(unfold(mean), nodes.cost.kinks))

    return unfold((yield Sum(fold(hessians) / nodes.fleet_size, finish)))


def _newton_step(nodes: Nodes, x: Array, penalty: Array, pull: Array) -> Array:
    """One damped Newton step from the last x stands in for the argmin."""
    cost, degree = nodes.cost, nodes.links.degree[:, None]

    def of_links(at: Array) -> Array:
        return dots(at, degree / 2 * _times(at, penalty) - pull)

    gradient = nodes.gradient(x) + degree * _times(x, penalty) - pull
    # A lone node has no penalty, but a trace of one keeps its system invertible.
    share = np.maximum(degree, 1e-3)
    if cost.wide and isinstance(cost, LinearCost):
        point = wide.newton_point(cost, x, gradient, share * penalty, WIDE_ACCURACY)
    else:
        point = cost.kinks.newton_point(cost.convex_hessian(x) + share[..., None] * penalty, gradient, x)
    if cost.loss.quadratic:
        return point
    # The slack keeps rounding from deciding, so that all engines take the same branch.
    value = cost.value(x)
    ceiling = value + of_links(x) + 1e-10 * (np.abs(value) + np.abs(dots(x, pull)))
    gain = dots(gradient, point - x) + cost.kinks.value(point) - cost.kinks.value(x)
    for _ in range(30):
        too_far = ~(cost.value(point) + of_links(point) <= ceiling + gain / 4)
        if not too_far.any():
            break
        point, gain = np.where(too_far[:, None], (x + point) / 2, point), np.where(too_far, gain / 2, gain)
    return point
