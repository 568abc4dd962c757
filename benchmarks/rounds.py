"""Rounds until `admm` converges, on public data. Prints a table of docs/choosing.md.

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


def rounds(folder: Path, name: str, settings: list[str]) -> str:
    loss, data = DATA[name]
    job = build_job(
        {"data": {"path": name, **data}, "model": {"loss": loss}, "method": {"name": "admm"}}, settings
    )
    outcome = array.run(prepare(JobFile(job, folder)), Controls())
    return str(outcome.verdict.rounds if outcome.status == "converged" else outcome.status)


def main(folder: Path) -> None:
    print(f"| data | {' | '.join(CASES)} |\n|---|{'---:|' * len(CASES)}")
    for name in DATA:
        print(
            f"| `{name}` | {' | '.join(rounds(folder, name, case) for case in CASES.values())} |", flush=True
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
