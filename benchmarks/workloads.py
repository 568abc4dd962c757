"""The in-process workloads of against_release.py, which any release can run.

python benchmarks/workloads.py INSTALL WORKLOAD [ARGUMENT]...

It prints one line of JSON, with costs by name. INSTALL is the folder that edgeopt must be imported from.
Apart from `engines.array.run`, which it times, it uses only the public API.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import edgeopt
from edgeopt.engines import array

Costs = dict[str, float]


class Checks:
    """An on_progress callback that notes the round and the clocks at each convergence check."""

    def __init__(self, until: float = np.inf) -> None:
        self.until = until
        self.seen: list[np.ndarray] = []

    def note(self, progress: edgeopt.Progress) -> bool:
        self.seen.append(np.array([progress.round, time.process_time(), time.perf_counter()]))
        return progress.round >= self.until

    def round_ms(self) -> np.ndarray:
        """Return a round's CPU time and wall time."""
        span = self.seen[-2] - self.seen[0]  # the last may be told with the results
        return 1e3 * span[1:] / span[0]


def timed(job: edgeopt.Job, rows: np.ndarray, y: np.ndarray, status: str, until: float = np.inf) -> Costs:
    """Run a job on `array`, up to round `until`. Its set-up lasts until the first check.

    Only the engine is timed, as in the other benchmarks: taking in the rows would hide a change in it.
    """
    checks, marks, engine = Checks(until), [], array.run

    def clocked(*arguments: Any) -> Any:
        marks.append(time.process_time())
        outcome = engine(*arguments)
        marks.append(time.process_time())
        return outcome

    array.run = clocked
    result = edgeopt.run(job, rows, y, on_progress=checks.note)
    array.run = engine
    assert result.status == status, result.message
    began, ended = marks
    return {
        "set-up, CPU s": checks.seen[0][1] - began,
        "a round, CPU ms": checks.round_ms()[0],
        "whole run, CPU s": ended - began,
    }


def warm_median(run: Callable[[], Costs], repeats: int) -> Costs:
    _, *runs = (run() for _ in range(1 + repeats))
    return {what: float(np.median([own[what] for own in runs])) for what in runs[0]}


def dgd_job(network: dict[str, Any], rounds: int) -> tuple[edgeopt.Job, np.ndarray, np.ndarray]:
    """The work of peer_dgd and mqtt_speed: 32 rows of 120 features a node."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((32 * network["nodes"], 120))
    labels = np.sign(rows @ rng.standard_normal(120) / np.sqrt(120) + 0.5 * rng.standard_normal(len(rows)))
    job = edgeopt.Job(
        model={"loss": "logistic", "l2": 0.01, "intercept": False, "standardize": False},
        network=network | {"weights": "metropolis"},
        method={"name": "dgd", "step": 0.1},
        stop={"rounds": rounds, "tolerance": 0},
    )
    return job, rows, labels


def dgd() -> Costs:
    work = dgd_job({"nodes": 50, "topology": "geometric", "radius": 0.3}, 300)
    return warm_median(lambda: timed(*work, "completed"), 5)


def mqtt(broker: str) -> Costs:
    checks = Checks()
    result = edgeopt.run(*dgd_job({"nodes": 8}, 500), engine="mqtt", broker=broker, on_progress=checks.note)
    assert result.status == "completed", result.message
    return dict(zip(["a round, CPU ms", "a round, ms"], checks.round_ms(), strict=True))


def admm(*paths: str) -> Costs:
    """The work of peer_accuracy, on .npz files of X and y."""
    costs = {}
    for path in map(Path, paths):
        with np.load(path) as data:
            rows, labels = data["X"], data["y"]
        for l2 in (0.001, 0.01):
            job = edgeopt.Job(
                model={"loss": "logistic", "l2": l2}, method={"name": "admm"}, stop={"tolerance": 1e-6}
            )
            own = warm_median(partial(timed, job, rows, labels, "converged"), 2)
            costs[f"{path.stem}, l2 = {l2}, CPU s"] = own["whole run, CPU s"]
    return costs


def many_nodes(nodes: str) -> Costs:
    """The work of many_nodes, for its first 30 rounds."""
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((8 * int(nodes), 10))
    targets = rows @ rng.standard_normal(10) + rng.standard_normal(len(rows))
    job = edgeopt.Job(
        model={"loss": "squared", "l2": 0.01, "standardize": False},
        network={"nodes": int(nodes), "topology": "regular", "degree": 4},
        method={"name": "admm"},
    )
    costs = timed(job, rows, targets, "stopped", until=30)
    peak_kib = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return costs | {"peak, MB": peak_kib * 1024 / 1e6}


WORKLOADS: dict[str, Callable[..., Costs]] = {
    "nothing": dict,
    "dgd": dgd,
    "mqtt": mqtt,
    "admm": admm,
    "many_nodes": many_nodes,
}

if __name__ == "__main__":
    install, name, *arguments = sys.argv[1:]
    if not Path(edgeopt.__file__).is_relative_to(install):
        sys.exit(f"edgeopt was imported from {edgeopt.__file__}, and not from {install}.")
    print(json.dumps(WORKLOADS[name](*arguments)))
