"""Install a peer, start its driver, and give it orders."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from peers.work import Work

BENCHMARKS = Path(__file__).parents[1]
VENVS = BENCHMARKS.parent / ".peers_cache"
REQUIREMENTS = {
    "tvopt": ["tvopt==0.2.7", "numpy<2.4"],
    "decent-bench": ["decent-bench==0.3.0"],
    "disropt": ["disropt==0.1.9", "openmpi>=5,<6"],
}
# Messages go through shared memory, and a process that waits gives its core away.
MPIRUN = [
    *("--oversubscribe", "--allow-run-as-root", "--bind-to", "none"),
    *("--mca", "pml", "ob1", "--mca", "btl", "self,sm", "--mca", "mpi_yield_when_idle", "1"),
]
# mpirun listens on every interface and cannot be held to loopback, so it gets a network with nothing else.
ISOLATED = ["unshare", "--net", "--map-root-user", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
Ask = Callable[..., dict[str, Any]]


def installed(peer: str) -> Path:
    """Return the folder of its programs."""
    venv, wanted = VENVS / peer, REQUIREMENTS[peer]
    if not (stamp := venv / ".installed").exists() or stamp.read_text().split() != wanted:
        print(f"Installing {peer} in {venv}", file=sys.stderr)
        python = python_3_13() if peer == "decent-bench" else sys.executable
        for command in (
            [python, "-m", "venv", "--clear", venv],
            [venv / "bin/pip", "install", "-q", *wanted],
        ):
            if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
                sys.exit(f"{peer} could not be installed:\n{done.stderr[-2000:]}")
        stamp.write_text(" ".join(wanted))
    return venv / "bin"


def python_3_13() -> str:
    of_pyenv = sorted(Path.home().glob(".pyenv/versions/3.13*/bin/python"))
    for python in filter(None, [os.environ.get("PYTHON313"), sys.executable, "python3.13", *of_pyenv]):
        probe = [python, "-c", "import sys; sys.exit(sys.version_info < (3, 13))"]
        if shutil.which(python) and subprocess.run(probe, capture_output=True).returncode == 0:
            return str(python)
    sys.exit("decent-bench needs Python 3.13, and none was found. Give its path in PYTHON313.")


@contextmanager
def started(peer: str, work: Work) -> Iterator[Ask]:
    programs = installed(peer)
    mpirun = [*ISOLATED, programs / "mpirun", "-n", str(len(work.rows)), *MPIRUN]
    launcher = mpirun if peer == "disropt" else []
    with tempfile.NamedTemporaryFile() as file:
        work.save(Path(file.name))
        command = [*launcher, programs / "python", "-m", f"peers.drive_{peer.replace('-', '_')}", file.name]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, cwd=BENCHMARKS, **pipes) as driver:

            def ask(**order: Any) -> dict[str, Any]:
                print(json.dumps(order), file=driver.stdin, flush=True)
                return json.loads(driver.stdout.readline() or sys.exit(f"{peer} failed on {order}."))

            try:
                yield ask
            except BaseException:
                driver.terminate()
                raise
