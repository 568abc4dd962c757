"""Today's costs against the last release's, measured in turn. Needs mosquitto on PATH, and the git history.

    python benchmarks/against_release.py [PART]... [--repeats N]

It runs edgeopt's side of each ratio in docs/speed.md, since the peers' sides do not change. Both versions are
installed in scratch folders, and share this environment's dependencies. It fails if a median cost is over
10% above the release's, or if a node's memory is over its limit. The part `admm` needs EDGEOPT_DATA.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import compare_cores
import node_footprint
import numpy as np
from sklearn.datasets import load_svmlight_file
from support import FEATURES, cpu_s, memory_mb, mosquitto, node, spread, submit, write_rows

from edgeopt.transport.address import Address

RELEASE = "2361fd2"
MAX_RATIO = 1.10
ROOT = Path(__file__).resolve().parents[1]
PARTS = ["dgd", "admm", "mqtt", "start", "many_nodes", "compare", "node"]
# A node's memory is held to these, instead of to the release's.
LIMITS_MB = {
    "idle before a job, MB": node_footprint.IDLE_LIMIT_MB,
    "peak, MB resident": node_footprint.PEAK_LIMIT_MB,
    "idle after it, MB": node_footprint.IDLE_LIMIT_MB,
}
Costs = dict[str, float]


def output_of(command: list[str | Path], cwd: Path) -> str:
    if (done := subprocess.run(command, cwd=cwd, capture_output=True, text=True)).returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


@dataclass(frozen=True)
class Side:
    """One version of edgeopt, installed in a folder with its own commands and entry points."""

    folder: Path

    def install(self, source: Path) -> None:
        options = ["--no-index", "--no-deps", "--no-build-isolation", "--target", self.folder]
        output_of([sys.executable, "-m", "pip", "install", *options, source], source)
        self.workload("nothing")  # which checks where edgeopt is imported from

    def python(self, script: Path, *arguments: str | Path) -> list[str | Path]:
        return ["env", f"PYTHONPATH={self.folder}", sys.executable, script, *arguments]

    def command(self, name: str, *arguments: str) -> list[str | Path]:
        return self.python(self.folder / "bin" / name, *arguments)

    def workload(self, *arguments: str | Path) -> Costs:
        command = self.python(ROOT / "benchmarks/workloads.py", self.folder, *arguments)
        return dict(json.loads(output_of(command, self.folder).splitlines()[-1]))


def installed(scratch: Path) -> tuple[Side, Side]:
    """Return the release, and the working tree."""
    release, today, source = Side(scratch / "old"), Side(scratch / "new"), scratch / "source"
    source.mkdir()
    output_of(["git", "archive", "--output", scratch / "source.tar", RELEASE], ROOT)
    output_of(["tar", "-xf", scratch / "source.tar"], source)
    release.install(source)
    today.install(ROOT)
    return release, today


def starts(side: Side, data: Path, broker: Address) -> Costs:
    with node(data, broker, side.command("edgeopt-node")) as pid:
        node_s = cpu_s(pid)
    help_s = node_footprint.command_s(side.command("edgeopt", "--help"))
    return {"a node, CPU s": node_s, "`edgeopt --help`, CPU s": help_s}


def compare(side: Side, folder: Path) -> Costs:
    options, costs = ["--methods", ",".join(compare_cores.METHODS), "--runs", "3"], {}
    for workers in ("1", "2"):
        began = time.perf_counter()
        output_of(side.command("edgeopt", "compare", "job.toml", *options, "--workers", workers), folder)
        costs[f"--workers {workers}, s"] = time.perf_counter() - began
    return costs


def node_memory(side: Side, files: list[Path]) -> Costs:
    """Return the largest of three nodes, in the job of node_footprint."""
    with tempfile.TemporaryDirectory() as name, mosquitto() as (broker, _), ExitStack() as nodes:
        folder, pids = Path(name), []  # a new folder and broker, so that no earlier job is remembered
        for path in files:
            (folder / path.name).symlink_to(path)
            pids.append(nodes.enter_context(node(folder / path.name, broker, side.command("edgeopt-node"))))

        def largest(key: str) -> float:
            return max(memory_mb(pid, key) for pid in pids)

        time.sleep(node_footprint.SETTLE_S)
        before = largest("VmRSS")
        submit(folder, broker, node_footprint.JOB | {"method": {"name": "admm"}}, side.command("edgeopt"))
        time.sleep(node_footprint.SETTLE_S)
        return dict(zip(LIMITS_MB, [before, largest("VmHWM"), largest("VmRSS")], strict=True))


def public_data(scratch: Path) -> list[Path]:
    """Convert it to .npz once, so that parsing text is not timed."""
    saved = [scratch / f"{name}.npz" for name in ("a1a", "mushrooms")]
    for path in saved:
        rows, labels = load_svmlight_file(str(Path(os.environ["EDGEOPT_DATA"], path.stem)))
        np.savez(path, X=rows.toarray(), y=labels)
    return saved


def measures(
    parts: list[str], scratch: Path, broker: Address
) -> Iterator[tuple[str, int, Callable[[Side], Costs]]]:
    """Yield a title, how many pairs of runs to make, and what to run on each side."""
    files = [scratch / f"{name}.csv" for name in node_footprint.NAMES]
    for seed, path in enumerate(files if {"start", "node"} & set(parts) else ()):
        write_rows(path, node_footprint.ROWS, FEATURES, seed)
    if "dgd" in parts:
        yield "`dgd` on `array`", 5, lambda side: side.workload("dgd")
    if "admm" in parts and os.environ.get("EDGEOPT_DATA"):
        data = public_data(scratch)
        yield "`admm` to 1e-6", 3, lambda side: side.workload("admm", *data)
    elif "admm" in parts:
        print("| `admm` to 1e-6 | skipped: set EDGEOPT_DATA to the folder with a1a and mushrooms | | | |")
    if "mqtt" in parts:
        yield "`dgd` on `mqtt`", 5, lambda side: side.workload("mqtt", str(broker))
    if "start" in parts:
        yield "start", 11, lambda side: starts(side, files[0], broker)
    if "many_nodes" in parts:
        yield "10,000 nodes", 3, lambda side: side.workload("many_nodes", "10000")
        yield "100,000 nodes", 3, lambda side: side.workload("many_nodes", "100000")
    if "compare" in parts:
        compare_cores.write_job(scratch)
        yield "`compare`", 3, lambda side: compare(side, scratch)
    if "node" in parts:
        yield "a node", 1, lambda side: node_memory(side, files)


def report(title: str, old: list[Costs], new: list[Costs]) -> list[str]:
    """Print a row for each cost, and return those that are over their limits."""
    over = []
    for what in old[0]:
        release, today = (np.array([run[what] for run in runs]) for runs in (old, new))
        ratios = today / release
        within = today.max() <= LIMITS_MB[what] if what in LIMITS_MB else np.median(ratios) <= MAX_RATIO
        cells = [title, what, f"{np.median(release):.4g}", f"{np.median(today):.4g}", spread(ratios, ".2f")]
        print(f"| {' | '.join(cells)}{'' if within else ' **over**'} |", flush=True)
        over += [] if within else [f"{title}: {what}"]
    return over


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of: {', '.join(PARTS)}")
    parser.add_argument("--repeats", type=int, help="pairs of runs, in place of each part's own number")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {min(unknown)}. Choose from: {', '.join(PARTS)}.")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    over = []
    with tempfile.TemporaryDirectory() as name, mosquitto() as (broker, _):
        sides = installed(Path(name))
        print(f"| work | cost | release {RELEASE} | today | today / release |\n|---|---|---:|---:|---:|")
        for title, pairs, measure in measures(options.parts or PARTS, Path(name), broker):
            runs: dict[Side, list[Costs]] = {side: [] for side in sides}
            for pair in range(options.repeats or pairs):
                for side in reversed(sides) if pair % 2 else sides:  # so that neither always goes first
                    runs[side].append(measure(side))
            over += report(title, *runs.values())
    if over:
        sys.exit(f"Over the limit: {'; '.join(over)}.")


if __name__ == "__main__":
    main()
