"""Relaxed ADMM (the alternating direction method of multipliers), with a matrix penalty."""

from dataclasses import dataclass, replace

import numpy as np

from edgeopt.core.algorithm import Check, Iterate, NodeBlock
from edgeopt.core.arrays import Array, dots, pack_upper, slices, unpack_upper
from edgeopt.core.consensus import Consensus
from edgeopt.core.method import Method
from edgeopt.core.methods.admm.cached_step import CachedStep, can_cache, memory, with_penalty
from edgeopt.core.methods.admm.local_step import LocalStep, penalised
from edgeopt.core.neighbours import PerLink
from edgeopt.core.nodes import Nodes, State
from edgeopt.core.objective.constraints import Ball
from edgeopt.core.objective.linear import LinearCost
from edgeopt.core.objective.losses import SoftHinge
from edgeopt.core.requests import Steps, Sum
from edgeopt.core.status import Status
from edgeopt.core.stopping.duality_gap import SLACK, DualityGapRule, duality_gap
from edgeopt.core.stopping.rule import StoppingRule

# Chosen for the slowest cases, nodes whose rows are very unlike: see docs/choosing.md.
RELAXATION = 0.8
GAIN = 1.8
HINGE_RELAXATION = 0.6
HINGE_GAIN = 2.5
RENEWALS = frozenset(8 * 3**power for power in range(20))
SHARPEN_EVERY = 10
SHARPEN_BY = 3.0
SHARPEN_AT = 4.0
# At a sharp kink the curvature leaps as rows come and go, and a P that leaps with it unsettles the run.
EASE_AFTER = 50
EASE_BY = 0.2
# Rows far from the kink must count for less in P as the labels get nearer to separable, and the objective to 0.
SECANT_PER_OBJECTIVE = 3.0


@dataclass(frozen=True)
class Admm(Method):
    """Relaxed ADMM (Bastianello, Carli, Schenato and Todescato), with a matrix penalty P.

        x_i  ← argmin f_i(x) + (deg_i / 2) xᵀP x − xᵀ Σ_j z_ij
        z_ji ← (1 − r) z_ji + r (2 P x_i − z_ij),  if j hears i

    A lost message only postpones an update of z, so it needs no remedy. P is the fleet's mean
    Hessian times GAIN / √(λ₂ λ_max) of the graph's Laplacian, renewed ever more seldom as x settles.
    The hinge's kink is smoothed, over a width that shrinks whenever the fleet has caught up with it.
    """

    remedy = None
    exact = True
    subgradients = True
    projects = True
    proximal = True
    per_link = ("z",)

    def start(self, nodes: Nodes) -> Steps[State]:
        state = {} if nodes.cost.loss.smooth else {"smoothing": np.array(1.0)}
        x = nodes.project(nodes.first_estimates())
        state, nodes = state | memory(nodes, x), _smoothed(nodes, state)
        penalty, hessians = yield from _agree_on_penalty(nodes, None if nodes.resumed is None else x)
        state |= {"x": x}
        return state | with_penalty(nodes, state, penalty, hessians, of_bound=nodes.resumed is None)

    def run_on_block(self, block: NodeBlock) -> Steps[None]:
        return _AdmmConsensus(self, block).run()

    def renew(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        x, changes, smoothing, secant_share = (
            state["x"],
            {},
            _smoothing(nodes, state),
            LinearCost.secant_share,
        )
        if smoothing and (k + 1) % SHARPEN_EVERY == 0:
            model = (yield Sum(x)) / nodes.fleet_size
            gap = yield from duality_gap(nodes, x, model, smoothing, for_stopping=False)
            secant_share = min(secant_share, SECANT_PER_OBJECTIVE * gap.objective)
            sharp_enough = gap.of_smoothing <= SLACK * nodes.plan.tolerance * gap.objective / 2
            if gap.objective - gap.floor <= SHARPEN_AT * gap.of_smoothing and not sharp_enough:
                changes = {"smoothing": np.array(smoothing / SHARPEN_BY)}
        elif smoothing or k + 1 not in RENEWALS or (nodes.cost.loss.quadratic and not nodes.cost.nonsmooth):
            return {}
        penalty, hessians = yield from _agree_on_penalty(_smoothed(nodes, state, secant_share), x)
        if smoothing and k > EASE_AFTER:
            penalty = state["penalty"] + EASE_BY * (penalty - state["penalty"])
        shift = penalised(x, penalty - state["penalty"])
        changes["z"] = state["z"] + shift[nodes.links.row]
        return changes | with_penalty(nodes, state, penalty, hessians)

    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        z, penalty = state["z"], state["penalty"]
        given = _smoothed(nodes, state), state["x"], penalty, nodes.links.total(z)
        changes, p_times = (
            CachedStep(*given).take(state, k) if can_cache(nodes.cost) else LocalStep(*given).afresh()
        )
        told = nodes.links.spread(2 * p_times)
        told -= z
        heard = yield PerLink(told)
        moved = heard.values.copy() if nodes.plan.on_loss == "hold" else heard.values  # which would keep them
        for piece in slices(*z.shape):  # in place and within the cache, as a large fleet waits for memory
            new, old = moved[piece], z[piece]
            new -= old
            new[~heard.counts[piece]] = 0
            new *= RELAXATION if nodes.cost.loss.smooth else HINGE_RELAXATION
            new += old
        return changes | {"z": moved}


class _AdmmConsensus(Consensus):
    """Starts z, and keeps it when the members change. Under the hinge loss, a duality gap ends the run."""

    def __init__(self, method: Method, block: NodeBlock) -> None:
        super().__init__(method, block)
        self._gap_rule = DualityGapRule()
        self._best: Check | None = None

    def start(self, nodes: Nodes) -> Steps[State]:
        state = yield from super().start(nodes)
        anchor = state["x"].copy()
        # A target far from zero would cost many rounds, so the links first pull toward its mean.
        if self.plan.start is None and nodes.resumed is None and not nodes.cost.loss.classifies:
            anchor[:, nodes.cost.weight_count :] = self._first_intercepts(nodes)
        state["z"] = penalised(anchor, state["penalty"])[nodes.links.row]
        if resume := self.block.resume:
            for end, peer in enumerate(nodes.links.peer.tolist()):
                state["z"][end] += resume.link_state.get(peer, 0.0)
        return state

    def link_state(self, state: State) -> Array:
        """The links' multipliers, which do not depend on P."""
        return state["z"] - penalised(state["x"], state["penalty"])[self.block.links.row]

    def check(self, rule: StoppingRule, iterate: Iterate, state: State) -> Steps[Check]:
        if width := _smoothing(rule.nodes, state):
            check = yield from self._gap_rule.check(rule, iterate.x, iterate.round, width)
        else:
            check = yield from super().check(rule, iterate, state)
        best = self._best
        if check.round and not (best and best.objective <= check.objective):
            self._best = check
        # A new P can throw the fleet far back, shortly before the last round.
        if (
            best
            and check.status is Status.ROUND_LIMIT
            and check.objective > best.objective + 1e-6 * abs(best.objective)
        ):
            trouble = (
                f"Later rounds fitted worse, so this is the model of round {best.round:,}. Raise stop.rounds."
            )
            return best._replace(round=check.round, status=check.status, trouble=trouble)
        return check

    def _first_intercepts(self, nodes: Nodes) -> Array | float:
        loss, mean = nodes.cost.loss, nodes.scaling.mean_target
        if not loss.robust:
            return loss.best_constant(mean)
        # One wild target can put the mean anywhere. Then a node takes the median of its own.
        # A node whose rows are all kept for a test has none, and starts from the fleet's mean.
        targets = (
            own.targets if len(own.targets) else [nodes.scaling.mean_target] for own in self.block.shards
        )
        medians = np.array([[np.sort(own)[len(own) // 2]] for own in targets])
        return np.where(abs(mean) > 1e6 * (loss.delta + np.abs(medians)), medians, mean)


def _smoothing(nodes: Nodes, state: State) -> float | None:
    """The width over which the hinge is smoothed, or None for a smooth loss."""
    return None if nodes.cost.loss.smooth else float(state["smoothing"])


def _smoothed(nodes: Nodes, state: State, secant_share: float = LinearCost.secant_share) -> Nodes:
    if nodes.cost.loss.smooth or not isinstance(nodes.cost, LinearCost):
        return nodes
    return replace(nodes, cost=nodes.cost.with_loss(SoftHinge(float(state["smoothing"])), secant_share))


def _hessian_of_ball(nodes: Nodes, x: Array, ball: Ball) -> Steps[Array]:
    """An active ball constraint adds curvature as a further l2 would, of the size of its Lagrange multiplier."""
    bounded = np.arange(nodes.cost.width) < nodes.cost.weight_count
    (pressure,) = yield Sum(-dots(nodes.cost.gradient(x), x * bounded)[:, None] / nodes.fleet_size)
    return np.diag(np.where(bounded, max(pressure, 0) / ball.radius**2, 0.0))


def _agree_on_penalty(nodes: Nodes, x: Array | None) -> Steps[tuple[Array, Array]]:
    """Take the curvature around x, or its bound for None. Return P, and the nodes' own curvatures."""
    cost, problem = nodes.cost, nodes.plan.problem
    spectrum = nodes.plan.graph.spectrum
    gain = HINGE_GAIN if isinstance(cost.loss, SoftHinge) else GAIN
    gain = gain / np.sqrt(spectrum[1] * spectrum[-1]) if nodes.fleet_size > 1 else 1.0
    if cost.wide and isinstance(cost, LinearCost):
        diagonals = cost.hessian_diagonal(x)
        diagonal = yield Sum(diagonals / nodes.fleet_size)
        # Most directions have no curvature but l2's, so P lies between that and the diagonal.
        return 1.5 * gain * diagonal**0.75 * problem.l2**0.25, diagonals
    hessians = cost.hessian_bound() if x is None else cost.typical_hessian(x)
    if x is not None and isinstance(problem.constraint, Ball):
        hessians = hessians + (yield from _hessian_of_ball(nodes, x, problem.constraint))

    def finish(mean: Array) -> Array:
        return pack_upper(gain * nodes.curvature.definite(unpack_upper(mean), nodes.cost.nonsmooth))

    return unpack_upper((yield Sum(pack_upper(hessians) / nodes.fleet_size, finish))), hessians
