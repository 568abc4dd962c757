"""The rate of distributed stochastic gradient descent as links fail: the paper's section 4."""

import numpy as np

from edgeopt.studies.figures import PLAIN, SLACK, Claim, Figure
from edgeopt.studies.measures import SQUARED_DISTANCE
from edgeopt.studies.papers.instances import geometric_layout, labelled
from edgeopt.studies.study import Chart, Options, Setup, Study

SOURCE = (
    'Jakovetić, Bajović, Sahu and Kar, "Convergence rates for distributed stochastic optimization over random '
    'networks", figure 1'
)
NODES, LINKS, ROWS_EACH, FEATURES = 10, 23, 10, 3
FAILURES = (0.0, 0.5, 0.9)
PRINTED = [f"as printed, {probability:.0%} fail" for probability in FAILURES]
STEADY = [f"nu 0, {probability:.0%} fail" for probability in FAILURES]


def rate(options: Options) -> Study:
    rounds = 2000 if options.quick else 10_000
    return Study(
        "dsgd as links fail: 10 nodes, logistic loss",
        SOURCE,
        lambda seed: _setups(seed, rounds),
        [_slope(label) for label in [*PRINTED, "central-sgd", *STEADY]],
        [Chart("rounds", SQUARED_DISTANCE, "round", log_x=True)],
        [
            f"Slopes are of the mean squared error on log-log axes, over rounds {rounds // 10:,} to {rounds:,} of "
            "one run. The paper averages 100 runs on one instance. The first steps overshoot far, and a run that "
            "is still coming back falls faster than 1/k.",
            "As printed, α_k = 1/(k + 1) and the averaging weight falls as 1/√(k + 1). The runs marked nu 0 "
            "depart from that: α_k = 4/(k + 8), and a constant weight of 1/(1 + the largest degree).",
            f"The paper does not give the dimension; ours is {FEATURES} features and an intercept. We take node "
            "i's features to be shifted by a uniform draw from [0, 5i].",
        ],
    )


def _setups(seed: int, rounds: int) -> dict[str, Setup]:
    random = np.random.default_rng(seed)
    shape = NODES * ROWS_EACH, FEATURES
    reach = 5 * np.repeat(np.arange(1, NODES + 1), ROWS_EACH)[:, None]
    data = labelled(random, random.normal(size=shape) + reach * random.random(shape), noise=2)
    layout = geometric_layout(random, NODES, LINKS)
    central = Setup(data, {}).but(
        model={"loss": "logistic", "l2": 0.5},
        network=layout.network,
        method={"name": "central-sgd", "step": 1.0, "offset": 1.0, "batch": 1},
        stop={"rounds": rounds},
    )
    printed = central.but(method={"name": "dsgd", "nu": 0.5, "beta": 1 / int(layout.graph.degree.max())})
    steady = central.but(method={"name": "dsgd", "nu": 0.0, "step": 4.0, "offset": 8.0})
    return {**_failing(printed, PRINTED), "central-sgd": central, **_failing(steady, STEADY)}


def _failing(setup: Setup, labels: list[str]) -> dict[str, Setup]:
    return {label: setup.but(faults={"link_failure": p}) for label, p in zip(labels, FAILURES, strict=True)}


def _slope(label: str) -> Figure:
    claim = Claim("−1 or steeper", high=SLACK - 1)
    return Figure(f"{label}: slope", claim, lambda runs: SQUARED_DISTANCE.slope(runs[label]), PLAIN)
