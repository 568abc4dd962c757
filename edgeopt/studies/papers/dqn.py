"""The Newton-like method with idling, on random quadratics: the paper's section VI."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.objective.problem import Shard
from edgeopt.studies.figures import SHARE, Claim, Figure, Runs, about
from edgeopt.studies.measures import DISTANCE
from edgeopt.studies.papers.instances import geometric_idling, geometric_layout
from edgeopt.studies.study import Chart, Options, Setup, Study

SOURCE = (
    'Krklec Jerinkić, Jakovetić, Krejić and Bajović, "Distributed second order methods with increasing number '
    'of working nodes"'
)
ERROR = "{:.3f}"
NEAR = 1.1  # a run has arrived once its error is within this factor of the limit
ARRIVAL = f"The paper reads its counts off a plot. Ours are to {NEAR} times the final error of"
ACTIVATIONS = [Chart("activations", DISTANCE, "activations")]


@dataclass(frozen=True)
class Quadratics:
    """f_i = ½ (x − b_i)ᵀ A_i (x − b_i), as the squared loss on the rows of A_i's square root."""

    dqn: Setup
    alpha_mu: float

    def idling(self, awake: float = 1.0) -> Setup:
        return self.dqn.but(idling=geometric_idling(1 - 40 * self.alpha_mu, awake))

    def constant(self, awake: float) -> Setup:
        return self.dqn.but(idling={"schedule": "constant", "awake": awake})


def _quadratics(
    seed: int, nodes: int, width: int, divisor: int, rounds: int, links: int | None = None
) -> Quadratics:
    random = np.random.default_rng(seed)
    centres, spectra = random.uniform(1, 31, (2, nodes, width, 1))
    noise = random.normal(size=(nodes, width, width))
    roots = np.sqrt(spectra) * np.linalg.eigh(noise + noise.swapaxes(1, 2))[1].swapaxes(1, 2)
    alpha = 1 / (divisor * float(spectra.max()))
    by_radius = {"nodes": nodes, "topology": "geometric", "radius": float(np.sqrt(np.log(nodes) / nodes))}
    dqn = Setup(Shard(roots.reshape(-1, width), (roots @ centres).ravel()), {}).but(
        model={"loss": "squared", "l2": 0.0},
        network=geometric_layout(random, nodes, links).network if links else by_radius,
        method={"name": "dqn", "step": alpha * width},
        stop={"rounds": rounds},
    )
    return Quadratics(dqn, alpha * float(spectra.min()))


def savings(options: Options) -> Study:
    def setups(seed: int) -> dict[str, Setup]:
        problem = _quadratics(seed, 100, 10, 100, 900 if options.quick else 1500)
        one = {"dqn": problem.dqn, "idling": problem.idling()}
        return one | {f"{label}, rho 1": setup.but(method={"rho": 1.0}) for label, setup in one.items()}

    def saved(runs: Runs, idling: str, dqn: str) -> float:
        return DISTANCE.saving(runs[idling], runs[dqn], NEAR * DISTANCE.limit(runs[dqn]))

    return Study(
        "dqn with idling: 100 nodes, quadratics",
        f"{SOURCE}, figure 1",
        setups,
        [
            _limit("dqn", 0.025),
            _limit("idling", 0.025),
            _arrival("dqn", "dqn", 100, about(410)),
            _arrival("idling", "dqn", 100, about(310)),
            Figure("idling: saved", about(0.24, SHARE), lambda r: saved(r, "idling", "dqn"), SHARE),
            Figure(
                "idling, rho 1: saved",
                Claim("some, but less", 0, 0.24),
                lambda r: saved(r, "idling, rho 1", "dqn, rho 1"),
                SHARE,
            ),
        ],
        ACTIVATIONS,
        [f"{ARRIVAL} dqn without idling."],
    )


def persistent(options: Options) -> Study:
    def setups(seed: int) -> dict[str, Setup]:
        problem = _quadratics(seed, 40, 10, 200, 1500 if options.quick else 4000)
        rising = {f"rising to {awake:g}": problem.idling(awake) for awake in (1.0, 0.9, 0.7, 0.5)}
        return {"dqn": problem.dqn, **rising, "constant 0.7": problem.constant(0.7)}

    def saved(runs: Runs) -> float:
        constant = runs["constant 0.7"]
        return DISTANCE.saving(runs["rising to 0.7"], constant, NEAR * DISTANCE.limit(constant))

    return Study(
        "dqn with nodes that never stop idling: 40 nodes",
        f"{SOURCE}, figure 3",
        setups,
        [
            _limit("rising to 1", 0.01),
            _limit("rising to 0.9", None),
            _limit("rising to 0.7", 0.02),
            _limit("rising to 0.5", 0.035),
            _limit("constant 0.7", 0.02),
            Figure("rising to 0.7: saved on constant 0.7", Claim("some", low=0), saved, SHARE),
        ],
        ACTIVATIONS,
        [f"{ARRIVAL} constant 0.7."],
    )


def rivals(options: Options) -> Study:
    claims = {
        "dqn idling": about(400),
        "dqn constant 0.8": about(600),
        "network-newton": about(600),
        "dgd idling": Claim("above 400", low=400),
        "gossip": Claim("at least 1,600", low=1600),
    }
    return Study(
        "dqn against its rivals: 30 nodes",
        f"{SOURCE}, figure 5a",
        lambda seed: _rivals(seed, 1000 if options.quick else 2000),
        [
            *(_limit(label, 0.025) for label in claims),
            *(_arrival(label, "dqn idling", 30, claim) for label, claim in claims.items()),
        ],
        [Chart("activations", DISTANCE, "activations", log_x=True)],
        [
            f"{ARRIVAL} dqn idling.",
            "The paper's Network Newton is asynchronous. The synchronous one, with two exchanges, stands in.",
            "To give all one final error, the paper lowers the steps of constant 0.8 and gossip by amounts that it "
            "does not state. We give the first ⅔ of the step. Our gossip evens out the degrees, and keeps the step.",
        ],
    )


def _rivals(seed: int, rounds: int) -> dict[str, Setup]:
    problem = _quadratics(seed, 30, 5, 100, rounds, links=91)
    dqn, lowered = problem.dqn, problem.dqn.sections["method"]["step"] * 2 / 3
    first_order_idling = geometric_idling((1 - problem.alpha_mu) ** 2)
    return {
        "dqn idling": problem.idling().but(method={"rho": 1.0}),
        "dqn constant 0.8": problem.constant(0.8).but(method={"rho": 1.0, "step": lowered}),
        "network-newton": dqn.but(method={"name": "network-newton"}),
        "dgd idling": dqn.but(method={"name": "dgd"}, idling=first_order_idling, stop={"rounds": 5 * rounds}),
        "gossip": dqn.but(method={"name": "gossip"}, stop={"rounds": 15 * rounds}),
    }


def _limit(label: str, paper: float | None) -> Figure:
    claim = about(paper, "{}") if paper else None
    return Figure(f"{label}: final error", claim, lambda runs: DISTANCE.limit(runs[label]), ERROR)


def _arrival(label: str, reference: str, nodes: int, claim: Claim) -> Figure:
    def cost(runs: Runs) -> float:
        return DISTANCE.cost_to(runs[label], NEAR * DISTANCE.limit(runs[reference])) / nodes

    return Figure(f"{label}: activations a node", claim, cost)
