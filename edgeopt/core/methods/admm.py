from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array, dots, fold, solve, unfold
from edgeopt.core.links import Links
from edgeopt.core.method import Method, PerLink, State
from edgeopt.core.nodes import Nodes
from edgeopt.core.requests import Steps, Sum

# Chosen for the slowest cases, nodes whose rows are very unlike: see docs/choosing.md.
RELAXATION = 0.8
GAIN = 1.8
RENEWALS = frozenset(8 * 3**power for power in range(20))
# Far from its targets a robust loss has no curvature, and a penalty of none lets the nodes fly apart.
CHORD_SHARE = 0.1


@dataclass(frozen=True)
class Admm(Method):
    """Relaxed ADMM (Bastianello, Carli, Schenato and Todescato), with a matrix penalty P.

        x_i  ← argmin f_i(x) + (deg_i / 2) xᵀP x − xᵀ Σ_j z_ij
        z_ji ← (1 − r) z_ji + r (2 P x_i − z_ij),  if j hears i

    A lost message only postpones an update of z, so it needs no remedy. P is the fleet's mean
    Hessian times GAIN / √(λ₂ λ_max) of the graph's Laplacian, renewed ever more seldom as x settles.
    """

    remedy = None
    exact = True
    per_link = ("z",)

    def start(self, nodes: Nodes) -> Steps[State]:
        x = nodes.first_estimates()
        hessians = nodes.cost.hessian_bound() if nodes.resumed is None else _curvature(nodes, x)
        penalty = yield from _agree_on_penalty(nodes, hessians)
        anchor = x.copy()
        # A target far from zero would cost many rounds, so the links first pull toward its mean.
        if nodes.plan.start is None and nodes.resumed is None and not nodes.cost.loss.classifies:
            anchor[:, nodes.cost.features :] = nodes.scaling.mean_target
        multipliers = 0 if nodes.keepsakes is None else nodes.keepsakes
        return {"x": x, "z": (anchor @ penalty)[nodes.links.row] + multipliers, "penalty": penalty}

    def keepsakes(self, state: State, links: Links) -> Array:
        """The links' multipliers, which do not depend on P."""
        return state["z"] - (state["x"] @ state["penalty"])[links.row]

    def renew(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        if nodes.cost.loss.quadratic or k + 1 not in RENEWALS:
            return {}
        x = state["x"]
        penalty = yield from _agree_on_penalty(nodes, _curvature(nodes, x))
        shift = x @ (penalty - state["penalty"])
        return {"z": state["z"] + shift[nodes.links.row], "penalty": penalty}

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        z, penalty = state["z"], state["penalty"]
        x = _newton_step(nodes, state["x"], penalty, nodes.links.total(z))
        heard = yield PerLink(2 * (x @ penalty)[nodes.links.row] - z)
        return {"x": x, "z": np.where(heard.counts[:, None], z + RELAXATION * (heard.values - z), z)}


def _curvature(nodes: Nodes, x: Array) -> Array:
    return (1 - CHORD_SHARE) * nodes.cost.hessian(x) + CHORD_SHARE * nodes.cost.chord_hessian(x)


def _agree_on_penalty(nodes: Nodes, hessians: Array) -> Steps[Array]:
    spectrum = nodes.plan.graph.spectrum
    gain = GAIN / np.sqrt(spectrum[1] * spectrum[-1]) if nodes.fleet_size > 1 else 1.0
    parts = fold(hessians) / nodes.fleet_size
    return unfold((yield Sum(parts, lambda mean: fold(gain * nodes.curvature.definite(unfold(mean))))))


def _newton_step(nodes: Nodes, x: Array, penalty: Array, pull: Array) -> Array:
    """One damped Newton step from the last x stands in for the argmin."""
    degree = nodes.links.degree[:, None]

    def of_links(at: Array) -> Array:
        return dots(at, degree / 2 * at @ penalty - pull)

    gradient = nodes.gradient(x) + degree * x @ penalty - pull
    # A lone node has no penalty, but a trace of one keeps its system invertible.
    step = solve(nodes.cost.hessian(x) + np.maximum(degree, 1e-3)[..., None] * penalty, gradient)
    if nodes.cost.loss.quadratic:
        return x - step
    # The slack keeps rounding from deciding, so that all engines take the same branch.
    cost = nodes.cost.value(x)
    ceiling = cost + of_links(x) + 1e-10 * (cost + np.abs(dots(x, pull)))
    for _ in range(30):
        too_far = nodes.cost.value(x - step) + of_links(x - step) > ceiling - dots(gradient, step) / 4
        if not too_far.any():
            break
        step = np.where(too_far[:, None], step / 2, step)
    return x - step
