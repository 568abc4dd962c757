"""Sums of `newton` and rounds of `admm` until they converge, on public data. Prints two tables of docs/choosing.md.

python benchmarks/rounds.py DATA_FOLDER
"""

import sys
from pathlib import Path

from edgeopt.engines import array
from edgeopt.engines.engine import Controls
from edgeopt.job.files import JobFile, build_job
from edgeopt.job.prepare import prepare

SORTED = {"split": "sorted"}
DATA = {
    "a1a": ("logistic", SORTED),
    "heart_scale": ("logistic", SORTED),
    "mushrooms": ("logistic", SORTED),
    "occupancy/datatraining.txt": ("logistic", SORTED | {"target": "Occupancy"}),
    "housing_scale": ("squared", SORTED),
    "AirQualityUCI.csv": ("squared", SORTED | {"target": "C6H6(GT)", "missing": [-200]}),
    "beijing/*.csv": ("squared", {"target": "PM2.5"}),
}
CASES = {
    "l2 = 0.01": ["model.l2=0.01"],
    "l2 = 0.001": [],
    "30% lost": ["faults.message_loss=0.3"],
    "half the links fail": ["faults.link_failure=0.5"],
    "half asleep": ["idling.schedule=constant", "idling.awake=0.5"],
}


def cost(folder: Path, name: str, settings: list[str], method: str = "admm") -> str:
    """Return the sums of `newton`, or the rounds of another method."""
    loss, data = DATA[name]
    table = {"data": {"path": name, **data}, "model": {"loss": loss}, "method": {"name": method}}
    verdict = array.run(prepare(JobFile(build_job(table, settings), folder)), Controls()).verdict
    if verdict.status != "converged":
        return f"`{verdict.status}`"
    return f"{verdict.sums if method == 'newton' else verdict.rounds:,}"


def by_fleet_size(folder: Path) -> None:
    sizes = [("newton", 8), ("newton", 200), ("admm", 30), ("admm", 100)]
    print(f"| data | loss | {' | '.join(f'`{m}`, {n}' for m, n in sizes)} |\n|---|---|{'---:|' * len(sizes)}")
    for name, (loss, data) in DATA.items():
        if "split" in data:
            costs = (cost(folder, name, [f"network.nodes={nodes}"], method) for method, nodes in sizes)
            print(f"| `{name}` | `{loss}` | {' | '.join(costs)} |", flush=True)
    print()


def main(folder: Path) -> None:
    by_fleet_size(folder)
    print(f"| data | {' | '.join(CASES)} |\n|---|{'---:|' * len(CASES)}")
    for name in DATA:
        print(f"| `{name}` | {' | '.join(cost(folder, name, case) for case in CASES.values())} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
