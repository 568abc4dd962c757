"""Coded gradient descent against CTA, on consistent least squares: the paper's section V."""

import numpy as np

from edgeopt.core.objective.problem import Shard
from edgeopt.studies.figures import PLAIN, SMALL, Claim, Figure, about
from edgeopt.studies.measures import DISAGREEMENT, WORST_DISTANCE, Metric
from edgeopt.studies.study import Chart, Options, Setup, Study

SOURCE = (
    'Atallah, Rahnavard and Sun, "A Code-based Distributed Gradient Descent Scheme for Convex Optimization over '
    'Networks", figures 2 and 6'
)
SCALE = 0.2  # of G, which scales every gradient by its square
ROUNDING = Claim("1e-16", high=1e-15)


def against_cta(options: Options) -> Study:
    five, three = ["codgrad 5", "cta 5"], ["codgrad 3", "cta 3"]
    return Study(
        "codgrad against cta: least squares on 5 and 3 nodes",
        SOURCE,
        lambda seed: _setups(seed, 5, "ring", (250, 50)) | _setups(seed, 3, "star", (225, 225)),
        [
            _error("codgrad 5 as printed", ROUNDING),
            _error("codgrad 5", ROUNDING),
            _error("cta 5", None),
            _against_cta("disagreement", DISAGREEMENT, 5, Claim("below 1", high=1), SMALL),
            _error("codgrad 3 as printed", Claim("converges", high=1)),
            _error("codgrad 3", None),
            _against_cta("error", WORST_DISTANCE, 3, about(1, "about {}"), PLAIN),
            _against_cta("disagreement", DISAGREEMENT, 3, Claim("below 1", high=1), SMALL),
        ],
        [
            Chart("error", WORST_DISTANCE, "round", [*five, *three, "codgrad 5 as printed"]),
            Chart("disagreement", DISAGREEMENT, "round", [*five, *three]),
        ],
        [
            "As printed, with standard normal G and α_k = (k + 300)^−0.75, codgrad blows up, and the run is ended "
            f"as diverged. The other runs scale G by {SCALE}, which is the same as {SCALE**2:g} times the step.",
            "G is 250 × 50 on 5 nodes and 225 × 225 on 3. Errors are after 2,000 rounds. The paper does not give "
            "cta's weights; ours are Metropolis.",
        ],
    )


def _setups(seed: int, nodes: int, topology: str, shape: tuple[int, int]) -> dict[str, Setup]:
    random = np.random.default_rng(seed)
    rows = random.normal(size=shape)
    step = 2.0 * len(rows) / nodes  # the paper's f_i is ‖G_i x − y_i‖², with no ½
    scaled = Setup(Shard(rows, rows @ random.uniform(-1, 1, shape[1])), {}, f"nodes{nodes}").but(
        model={"loss": "squared", "l2": 0.0},
        network={"nodes": nodes, "topology": topology, "weights": "metropolis"},
        method={"step": step * SCALE**2, "offset": 300.0, "decay": 0.75},
        stop={"rounds": 2000},
    )
    codgrad = scaled.but(method={"name": "codgrad", "code": f"paper-{nodes}"})
    return {
        f"codgrad {nodes} as printed": codgrad.but(method={"step": step}),
        f"codgrad {nodes}": codgrad,
        f"cta {nodes}": scaled.but(method={"name": "cta"}),
    }


def _error(label: str, claim: Claim | None) -> Figure:
    return Figure(f"{label}: error", claim, lambda runs: WORST_DISTANCE.last(runs[label]), SMALL)


def _against_cta(what: str, metric: Metric, nodes: int, claim: Claim, form: str) -> Figure:
    ours, cta = f"codgrad {nodes}", f"cta {nodes}"
    return Figure(
        f"{ours}: {what} / cta's", claim, lambda r: metric.last(r[ours]) / metric.last(r[cta]), form
    )
