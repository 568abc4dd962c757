"""How much faster than real time the simulator runs: one hour of 54 nodes, with a round every 10 s.

python benchmarks/sim_speed.py DATA_FOLDER
"""

import sys
import time
from pathlib import Path

from edgeopt.engines.engine import Controls
from edgeopt.job.files import JobFile, build_job
from edgeopt.job.prepare import prepare
from firmware_sim import engine

JOB = {
    "data": {"path": "occupancy/datatraining.txt", "target": "Occupancy"},
    "model": {"loss": "logistic"},
    "network": {"positions": "mote_locs.txt", "range": 7},
    "timing": {"period_s": 10},
    "stop": {"rounds": 361, "tolerance": 0},
}


def main(folder: Path) -> None:
    fleet = prepare(JobFile(build_job(JOB), folder))
    began = time.perf_counter()
    outcome = engine.run(fleet, Controls())
    wall_s, simulated_s = time.perf_counter() - began, outcome.simulation.seconds
    print(f"{len(outcome.nodes)} nodes, {fleet.plan.graph.link_count} links, {outcome.status}")
    print(f"{simulated_s:,.0f} simulated seconds in {wall_s:.1f}: {simulated_s / wall_s:.0f} times real time")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
