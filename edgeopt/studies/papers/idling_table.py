"""What idling saves on f_i = ½ (x − b_i)², as the step shrinks: the paper's section VI-B."""

import math

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.network.topologies import star
from edgeopt.core.objective.problem import Shard
from edgeopt.studies.figures import Figure, Runs, about
from edgeopt.studies.measures import Metric
from edgeopt.studies.papers.idling import SOURCE
from edgeopt.studies.papers.instances import equal_weights, geometric_idling
from edgeopt.studies.study import Chart, Options, Setup, Study

NODES = 4
WEIGHT = 1 / (2 * NODES)
THETA = 1 / WEIGHT  # 1 / (c₀ λ₂), and a star has λ₂ = 1
# By −log₁₀ α: the paper's activations without idling, and with.
TABLE = {
    1.5: (112, 106),
    2: (816, 793),
    2.5: (4036, 3965),
    3: (17380, 17132),
    3.5: (69540, 68743),
    4: (265972, 263479),
}
ERROR = Metric("‖x − x*‖, all nodes", lambda run: np.sqrt(NODES * run.curves["squared_error"]))


def table(options: Options) -> Study:
    powers = [power for power in TABLE if power <= 3 or not options.quick]
    return Study(
        "Idling on four quadratics, as α shrinks",
        f"{SOURCE}, table I",
        lambda seed: {label: setup for power in powers for label, setup in _setups(seed, power).items()},
        [figure for power in powers for figure in _figures(power)],
        [Chart("activations", ERROR, "activations", log_x=True)],
        [
            "The paper's p_k = 1 − ½ δ^(k+1) is not among our schedules. We use 1 − δ^(2k+2), which sleeps as "
            "much in all, but sooner.",
            "The paper does not give its graph. Its table implies λ₂ = 1, so ours is a star. Its naive method is "
            "dgd started late, at dgd's cost, and is not run.",
            "The counts depend on the four numbers drawn. One is 0 where the start is already accurate enough.",
        ],
    )


def _centres(seed: int) -> Array:
    return np.random.default_rng(seed).uniform(0, 5, NODES)


def _accuracy(seed: int, alpha: float) -> float:
    centres = _centres(seed)
    return 2 * alpha * (NODES - 1) * THETA * float(np.linalg.norm(centres - centres.mean()))


def _labels(power: float) -> tuple[str, str]:
    return f"dgd 10^-{power}", f"idling 10^-{power}"


def _setups(seed: int, power: float) -> dict[str, Setup]:
    centres, alpha = _centres(seed), 10.0**-power
    # The error falls as (1 − α)^k, so this leaves a margin.
    e_folds = max(math.log(math.sqrt(NODES) * centres.mean() / _accuracy(seed, alpha)), 0) + 0.5
    dgd = Setup(Shard(np.ones((NODES, 1)), centres), {}).but(
        model={"loss": "squared", "l2": 0.0},
        network={"nodes": NODES, "topology": "star", "weights": equal_weights(star(NODES), WEIGHT)},
        method={"name": "dgd", "step": alpha},
        stop={"rounds": math.ceil(e_folds / alpha)},
    )
    idling = dgd.but(idling=geometric_idling((1 - alpha * THETA) ** 2))
    return dict(zip(_labels(power), [dgd, idling], strict=True))


def _figures(power: float) -> list[Figure]:
    (dgd, idling), (plain, idle) = _labels(power), TABLE[power]

    def cost(runs: Runs, label: str) -> float:
        return ERROR.cost_to(runs[label], _accuracy(runs[label].seed, 10.0**-power))

    return [
        Figure(f"{dgd}: activations", about(plain), lambda runs: cost(runs, dgd)),
        Figure(f"{idling}: saved", about(plain - idle), lambda runs: cost(runs, dgd) - cost(runs, idling)),
    ]
