"""A real node's memory, idle load and start, and that of `edgeopt --help`. Needs mosquitto on PATH.

python benchmarks/node_footprint.py [STARTS]

Its nodes run a job with each of `newton` and `admm`.
"""

import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from support import EDGEOPT, FEATURES, cpu_s, memory_mb, mosquitto, node, spread, submit, write_rows

import edgeopt
from edgeopt.transport.address import Address

ROWS, IDLE_S, SETTLE_S = 10_000, 30, 2
IDLE_LIMIT_MB, PEAK_LIMIT_MB = 65, 85
NAMES = ["n0", "n1", "n2"]
# As on a device: with no rich for structlog to load, and with pydantic's lazy import carried out.
FOUR = (
    "import sys; sys.modules['rich'] = None; import numpy, aiomqtt, structlog; from pydantic import BaseModel"
)
IMPORTS = [sys.executable, "-c", FOUR]
JOB = {"data": {"target": "y"}, "model": {"loss": "logistic"}, "network": {"nodes": NAMES}}


def node_start_s(data: Path, broker: Address) -> float:
    with node(data, broker) as pid:
        return cpu_s(pid)


def command_s(command: list[str | Path]) -> float:
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])  # os.times() counts in steps of 10 ms
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def idle(when: str, pids: list[int]) -> float:
    """Print the idle nodes' memory and load, and return the largest memory."""
    time.sleep(SETTLE_S)
    before = np.array([cpu_s(pid) for pid in pids])
    time.sleep(IDLE_S)
    share = 100 * ([cpu_s(pid) for pid in pids] - before) / IDLE_S
    resident = [memory_mb(pid) for pid in pids]
    print(f"| idle {when}, MB resident | {spread(resident, '.1f')} |")
    print(f"| idle {when}, % of a core | {spread(share, '.2f')} |", flush=True)
    return max(resident)


def main(starts: int) -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as both commands have it, so that the bare imports do too
    compileall.compile_dir(Path(edgeopt.__file__).parent, quiet=1)  # as an install does
    with tempfile.TemporaryDirectory() as scratch, mosquitto() as (broker, _), ExitStack() as nodes:
        folder = Path(scratch)
        files = [folder / f"{name}.csv" for name in NAMES]
        for seed, path in enumerate(files):
            write_rows(path, ROWS, FEATURES, seed)
        imports, started, helped = np.transpose(
            [
                [command_s(IMPORTS), node_start_s(files[0], broker), command_s([EDGEOPT, "--help"])]
                for _ in range(starts)
            ]
        )
        print(
            f"| what | median (range) |\n|---|---:|\n| the four imports, CPU s | {spread(imports, '.2f')} |"
        )
        print(f"| a node's start, times that | {spread(started / imports, '.2f')} |")
        print(f"| `edgeopt --help`, times that | {spread(helped / imports, '.2f')} |", flush=True)
        pids = [nodes.enter_context(node(path, broker)) for path in files]
        before = idle("before a job", pids)
        for method in ("newton", "admm"):
            submit(folder, broker, JOB | {"method": {"name": method}})
        peaks = [memory_mb(pid, "VmHWM") for pid in pids]
        print(f"| peak with {ROWS:,} rows of {FEATURES} features, MB resident | {spread(peaks, '.1f')} |")
        after = idle("after it", pids)
    if max(before, after) > IDLE_LIMIT_MB or max(peaks) > PEAK_LIMIT_MB:
        sys.exit(f"A node may take {IDLE_LIMIT_MB} MB when idle, and {PEAK_LIMIT_MB} MB at its peak.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 7)
