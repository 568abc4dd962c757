"""A real node's memory, idle load and start, and that of `edgeopt --help`. Needs mosquitto on PATH.

python benchmarks/node_footprint.py [STARTS]
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
from support import FEATURES, cpu_s, memory_mb, mosquitto, running, spread, write_rows

ROWS, IDLE_S, SETTLE_S = 10_000, 30, 2
NAMES = ["n0", "n1", "n2"]
EDGEOPT, NODE = (Path(sys.executable).with_name(name) for name in ("edgeopt", "edgeopt-node"))
IMPORTS = [sys.executable, "-c", "import numpy, aiomqtt, pydantic, structlog"]
JOB = f'[data]\ntarget = "y"\n[model]\nloss = "logistic"\n[network]\nnodes = {NAMES}\n'


@contextmanager
def node(folder: Path, name: str) -> Iterator[int]:
    """Yield the process id of a node that says it has started."""
    with running([NODE, folder / f"{name}.toml"], stderr=subprocess.PIPE) as process:
        assert process.stderr and any(b'"started"' in line for line in process.stderr)
        yield process.pid


def node_start_s(folder: Path) -> float:
    with node(folder, NAMES[0]) as pid:
        return cpu_s(pid)


def command_s(command: list[str | Path]) -> float:
    before = sum(os.times()[2:4])
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return sum(os.times()[2:4]) - before


def idle(when: str, pids: list[int]) -> None:
    time.sleep(SETTLE_S)
    before = np.array([cpu_s(pid) for pid in pids])
    time.sleep(IDLE_S)
    share = 100 * ([cpu_s(pid) for pid in pids] - before) / IDLE_S
    print(f"| idle {when}, MB resident | {spread([memory_mb(pid) for pid in pids], '.1f')} |")
    print(f"| idle {when}, % of a core | {spread(share, '.2f')} |", flush=True)


def main(starts: int) -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as both commands have it, so that the bare imports do too
    with tempfile.TemporaryDirectory() as scratch, mosquitto() as (broker, _), ExitStack() as nodes:
        folder = Path(scratch)
        (folder / "job.toml").write_text(JOB)
        for seed, name in enumerate(NAMES):
            write_rows(folder / f"{name}.csv", ROWS, FEATURES, seed)
            keys = {"name": name, "fleet": "f", "broker": broker, "data": f"{name}.csv", "state_dir": name}
            (folder / f"{name}.toml").write_text("".join(f'{key} = "{own}"\n' for key, own in keys.items()))
        imports, started, helped = np.transpose(
            [
                [command_s(IMPORTS), node_start_s(folder), command_s([EDGEOPT, "--help"])]
                for _ in range(starts)
            ]
        )
        print(
            f"| what | median (range) |\n|---|---:|\n| the four imports, CPU s | {spread(imports, '.2f')} |"
        )
        print(f"| a node's start, times that | {spread(started / imports, '.2f')} |")
        print(f"| `edgeopt --help`, times that | {spread(helped / imports, '.2f')} |", flush=True)
        pids = [nodes.enter_context(node(folder, name)) for name in NAMES]
        idle("before a job", pids)
        submit = [EDGEOPT, "submit", "job.toml", "--broker", str(broker), "--fleet", "f"]
        subprocess.run(submit, cwd=folder, check=True, capture_output=True)
        peaks = [memory_mb(pid, "VmHWM") for pid in pids]
        print(f"| peak with {ROWS:,} rows of {FEATURES} features, MB resident | {spread(peaks, '.1f')} |")
        idle("after it", pids)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 7)
