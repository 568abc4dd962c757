"""What admm, dgd and idling dgd cost in simulated joules to one accuracy. Prints the table of docs/energy.md.

python benchmarks/energy.py DATA_FOLDER
"""

import sys
from itertools import product
from pathlib import Path

from edgeopt.job.files import JobFile, build_job
from edgeopt.studies.comparison import compare
from edgeopt.studies.measures import DISTANCE

ACCURACY = 0.05
JOB = {
    "data": {"path": "occupancy/datatraining.txt", "target": "Occupancy", "split": "random"},
    "model": {"loss": "logistic", "l2": 0.01},
    "timing": {"period_s": 300, "forget_after_s": 86_400},
    "stop": {"rounds": 1200, "tolerance": 0.01},
}
DGD = ["method.name=dgd", "method.step=0.1"]
METHODS = {
    "`admm`": ["method.name=admm"],
    "`dgd`": DGD,
    "`dgd`, geometric idling": [*DGD, "idling.schedule=geometric"],
}
POWER = {"stays on": "on", "switches off": "timer"}


def main(folder: Path) -> None:
    jobs = {
        f"{board} | {method}": [
            JobFile(build_job(JOB, [*METHODS[method], f"devices.power={POWER[board]}"]), folder)
        ]
        for board, method in product(POWER, METHODS)
    }
    print("| board | method | rounds | activations | hours | kJ |\n|---|---|---:|---:|---:|---:|")
    for label, (run,) in compare(jobs, "sim").items():
        costs = ("round", "activations", "seconds", "joules")
        rounds, activations, seconds, joules = (DISTANCE.cost_to(run, ACCURACY, cost) for cost in costs)
        print(
            f"| {label} | {rounds:,.0f} | {activations:,.0f} | {seconds / 3600:.1f} | {joules / 1e3:,.1f} |"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
