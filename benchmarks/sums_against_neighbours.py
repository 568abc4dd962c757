"""What newton and admm cost on a slow radio, on public data. Prints a table of docs/simulator.md.

python benchmarks/sums_against_neighbours.py DATA_FOLDER [DATA_SET]...

Both run untuned on simulated boards with the `lte-m` radio, on rows sorted by target, with l2 = 0.001. A figure is
the median over the seeds, which draw the radio's delays. Bytes are those of the solver's values that a node sends.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgeopt.engines import find_engine
from edgeopt.engines.engine import Controls
from edgeopt.job.files import JobFile, build_job
from edgeopt.job.prepare import prepare

SEEDS = range(3)
SORTED = {"split": "sorted"}
DATA = {
    "housing_scale": ("squared", SORTED),
    "AirQualityUCI.csv": ("squared", SORTED | {"target": "C6H6(GT)", "missing": [-200]}),
    "beijing/*.csv": ("squared", {"target": "PM2.5"}),  # a station on each node
    "occupancy/datatraining.txt": ("logistic", SORTED | {"target": "Occupancy"}),
    "heart_scale": ("logistic", SORTED),
    "a1a": ("logistic", SORTED),
}


class Cost(NamedTuple):
    rounds: float
    sums: float
    node_kb: float  # the mean of the nodes but the root
    root_kb: float
    seconds: float
    joules: float


def cost_of(folder: Path, name: str, method: str, seed: int) -> Cost:
    loss, data = DATA[name]
    job = {
        "seed": seed,
        "data": {"path": name, **data},
        "model": {"loss": loss, "l2": 0.001},
        "method": {"name": method},
        "devices": {"radio": "lte-m"},
    }
    outcome = find_engine("sim")(prepare(JobFile(build_job(job), folder)), Controls())
    verdict, simulation = outcome.verdict, outcome.simulation
    assert simulation is not None
    if verdict.status != "converged":
        sys.exit(f"{method} on {name} ended as {verdict.status}. {verdict.trouble}")
    root_kb, *others_kb = (outcome.count("bytes_sent") + outcome.count("repair_bytes")) / 1e3
    joules = sum(sum(by_cause.values()) for by_cause in simulation.energy_j.values())
    return Cost(verdict.rounds, verdict.sums or 0, np.mean(others_kb), root_kb, simulation.seconds, joules)


def main(folder: Path, names: list[str]) -> None:
    print("| data | method | rounds | sums | kB, a node | kB, the root | seconds | joules | times faster |")
    print(f"|---|---|{'---:|' * 7}")
    for name in names or DATA:
        costs = {
            method: Cost(*np.median([cost_of(folder, name, method, seed) for seed in SEEDS], axis=0))
            for method in ("admm", "newton")
        }
        for method, cost in costs.items():
            faster = f"{costs['admm'].seconds / cost.seconds:.1f}" if method == "newton" else ""
            print(
                f"| `{name}` | `{method}` | {cost.rounds:.0f} | {cost.sums:.0f} | {cost.node_kb:,.1f} "
                f"| {cost.root_kb:,.1f} | {cost.seconds:.1f} | {cost.joules:,.0f} | {faster} |",
                flush=True,
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
