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
    began = time.process_time()
    outcome = engine.run(fleet, Controls())
    cpu_s, simulated_s = time.process_time() - began, outcome.simulation.seconds
    print(f"{len(outcome.nodes)} nodes, {fleet.plan.graph.link_count} links, {outcome.status}")
    print(
        f"{simulated_s:,.0f} simulated seconds in {cpu_s:.1f} of CPU: {simulated_s / cpu_s:.0f} times real time"
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
