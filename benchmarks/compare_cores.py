"""How much faster `edgeopt compare` is on two cores than on one, from its start to its last file.

python benchmarks/compare_cores.py [SEEDS [REPEATS]]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np

METHODS = ["admm", "dgd", "nids"]
JOB = """
data = { path = "rows.csv", target = "y" }
model = { loss = "logistic" }
network = { nodes = 50, topology = "regular" }
faults = { link_failure = 0.2 }
stop = { rounds = 500, tolerance = 0 }
"""


def timed(folder: Path, seeds: int, workers: int) -> float:
    options = ["--methods", ",".join(METHODS), "--runs", str(seeds), "--workers", str(workers)]
    command = [sys.executable, "-m", "edgeopt", "compare", "job.toml", *options, "--out", str(workers)]
    began, before = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    wall_s = time.perf_counter() - began
    print(f"--workers {workers}: {wall_s:.1f} s, with {sum(os.times()[2:4]) - before:.1f} s of CPU time")
    return wall_s


def write_job(folder: Path) -> None:
    random = np.random.default_rng(0)
    rows = random.normal(size=(1600, 20))
    table = np.column_stack([rows, rows.sum(axis=1) > 3 * random.logistic(size=len(rows))])
    header = ",".join([*(f"a{n}" for n in range(20)), "y"])
    np.savetxt(folder / "rows.csv", table, "%.6g", ",", header=header, comments="")
    (folder / "job.toml").write_text(JOB)


def main(seeds: int = 50, repeats: int = 3) -> None:
    with tempfile.TemporaryDirectory() as name:
        write_job(folder := Path(name))
        ratios = [timed(folder, seeds, 1) / timed(folder, seeds, 2) for _ in range(repeats)]
        if (folder / "1/curves.csv").read_bytes() != (folder / "2/curves.csv").read_bytes():
            sys.exit("The curves differ.")
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(
        f"{seeds * len(METHODS)} runs, the same curves: {median(ratios):.2f} times faster on two cores ({spread})"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
