"""Time the readers, and measure a process's peak memory, at two sizes of each format.

    python benchmarks/reading.py [--rows 1000000] [--formats csv,jsonl]

Each file has 20 features and a target. It is read as a node reads it, in a process of its own, and the
columns are then put in another order, as a fleet may ask.
"""

import argparse
import gzip
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

WIDTH = 20
NAMES = [*(f"x{column}" for column in range(WIDTH)), "y"]
# The header, and the pattern of a row.
TEXTS = {
    "csv": (",".join(NAMES), ",".join(["%.6f"] * len(NAMES))),
    "gz": (",".join(NAMES), ",".join(["%.6f"] * len(NAMES))),
    "logger": (";".join(["time", *NAMES]), ";".join(["%s", *["%.2f"] * len(NAMES)])),
    "jsonl": ("", "{" + ", ".join(f'"{name}": %.6f' for name in NAMES) + "}"),
    "libsvm": ("", " ".join(["%.6f", *(f"{index + 1}:%.6f" for index in range(WIDTH))])),
}


def write(path: Path, kind: str, count: int) -> None:
    random = np.random.default_rng(0)
    if kind == "npz":
        with path.open("wb") as file:
            np.savez(file, X=random.normal(size=(count, WIDTH)), y=random.normal(size=count))
        return
    header, pattern = TEXTS[kind]
    with gzip.open(path, "wt", compresslevel=1) if kind == "gz" else path.open("w") as text:
        print(header, file=text)
        for start in range(0, count, 10_000):
            for number, row in enumerate(
                random.normal(size=(min(10_000, count - start), len(NAMES))).tolist(), start
            ):
                if kind == "logger":  # times, decimal commas, and a gap in one row of a hundred
                    row[number % WIDTH] = row[number % WIDTH] if number % 101 else np.nan
                    print((pattern % (np.datetime64(number, "s"), *row)).replace(".", ","), file=text)
                else:
                    print(pattern % tuple(row), file=text)


def resident_mb(key: str) -> float:
    """From /proc, because getrusage also counts what the parent held."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024 / 1e6


def measure(path: Path) -> None:
    import edgeopt.node.service  # noqa: F401 - all that a node has loaded
    from edgeopt.core.losses import LOSSES
    from edgeopt.job.files import build_job
    from edgeopt.node.holding import read_holding

    job = build_job(
        {"data": {"target": None if path.suffix == ".libsvm" else "y"}, "model": {"loss": "squared"}}
    )
    before_mb, started = resident_mb("VmRSS"), time.process_time()
    holding = read_holding(path, job)
    own = holding.offer.columns
    rows = holding.in_terms_of(
        own.model_copy(update={"features": own.features[::-1]}), LOSSES["squared"](1.0, 1)
    ).rows
    print(json.dumps([time.process_time() - started, rows.nbytes / 1e6, before_mb, resident_mb("VmHWM")]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--formats", default=",".join([*TEXTS, "npz"]))
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure)
    print("| format | rows | CPU s | array MB | before MB | peak MB |\n|---|---|---|---|---|---|")
    for kind in options.formats.split(","):
        for count in (options.rows // 10, options.rows):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, f"rows.{kind}"), kind, count)
                seconds, *sizes = json.loads(
                    subprocess.check_output([sys.executable, __file__, "--measure", path])
                )
            print(f"| {kind} | {count:,} | {seconds:.1f} |", *(f"{size:.0f} |" for size in sizes), flush=True)
    return None


if __name__ == "__main__":
    main()
