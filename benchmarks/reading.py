"""Time the readers, and measure a process's peak memory, at two sizes of each format.

    python benchmarks/reading.py [--rows 500000] [--features 20] [--formats csv,jsonl]

Each file is read as a node reads it, in a process of its own, and the columns are then put in another order,
as a fleet may ask. A peak is the growth of resident memory, over the size of the final rows and targets.
A clean CSV file is also timed against numpy.loadtxt, which skips the times of `stamped`: the best of three each.
"""

import argparse
import gzip
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import chain
from pathlib import Path

import numpy as np

FORMATS = ("csv", "stamped", "gz", "logger", "jsonl", "libsvm", "npz", "xlsx")


def layout(kind: str, names: list[str]) -> tuple[str, str]:
    """Return the header, and the pattern of a row."""
    if kind == "logger":
        return ";".join(["time", *names]), ";".join(["%s", *["%.2f"] * len(names)])
    if kind == "stamped":
        return ",".join(["time", *names]), ",".join(["%s", *["%.6f"] * len(names)])
    if kind == "jsonl":
        return "", "{" + ", ".join(f'"{name}": %.6f' for name in names) + "}"
    if kind == "libsvm":
        return "", " ".join(["%.6f", *(f"{index}:%.6f" for index in range(1, len(names)))])
    return ",".join(names), ",".join(["%.6f"] * len(names))


def write(path: Path, kind: str, count: int, width: int) -> None:
    names = [*(f"x{column}" for column in range(width)), "y"]
    table = np.random.default_rng(0).normal(size=(count, len(names)))
    rows = (row.tolist() for row in table)
    if kind == "npz":
        np.savez(path, X=table[:, :-1], y=table[:, -1])
    elif kind == "xlsx":
        import openpyxl  # not in the process that is measured

        book = openpyxl.Workbook(write_only=True)
        sheet = book.create_sheet()
        for row in chain([names], rows):
            sheet.append(row)
        book.save(path)
    else:
        header, pattern = layout(kind, names)
        with gzip.open(path, "wt", compresslevel=1) if kind == "gz" else path.open("w") as text:
            print(header, file=text)
            for number, row in enumerate(rows):
                if kind == "logger":  # times, decimal commas, and a gap in one row of a hundred
                    row[number % width] = row[number % width] if number % 101 else np.nan
                    print((pattern % (np.datetime64(number, "s"), *row)).replace(".", ","), file=text)
                elif kind == "stamped":
                    print(pattern % (np.datetime64(number, "s"), *row), file=text)
                else:
                    print(pattern % tuple(row), file=text)


def resident_mb(key: str) -> float:
    """From /proc, because getrusage also counts what the parent held."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024 / 1e6


def measure(path: Path) -> None:
    import edgeopt.node.service  # noqa: F401 - all that a node has loaded
    from edgeopt.core.objective.losses import LOSSES
    from edgeopt.job.files import build_job
    from edgeopt.node.local_data import read_local_data

    job = build_job(
        {"data": {"target": None if path.suffix == ".libsvm" else "y"}, "model": {"loss": "squared"}}
    )
    before_mb, started = resident_mb("VmRSS"), time.process_time()
    local_data = read_local_data(path, job)
    seconds, read_mb = time.process_time() - started, resident_mb("VmHWM") - before_mb
    own = local_data.offer.columns
    local_data.in_terms_of(own.model_copy(update={"features": own.features[::-1]}), LOSSES["squared"](1.0, 1))
    size_mb = (local_data.own.rows.nbytes + local_data.own.targets.nbytes) / 1e6
    peak_mb, ratio = resident_mb("VmHWM") - before_mb, None
    if path.suffix in (".csv", ".stamped"):
        first = int(path.suffix == ".stamped")
        columns = range(first, first + len(own.features) + 1) if first else None
        ours, numpys = zip(
            *(
                (
                    cpu_s(lambda: read_local_data(path, job)),
                    cpu_s(lambda: np.loadtxt(path, delimiter=",", skiprows=1, usecols=columns)),
                )
                for _ in range(3)
            ),
            strict=True,
        )
        ratio = min(ours) / min(numpys)
    print(json.dumps([seconds, ratio, size_mb, read_mb, peak_mb]))


def cpu_s(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def measured(kind: str, count: int, width: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, f"rows.{kind}"), kind, count, width)
        return json.loads(subprocess.check_output([sys.executable, __file__, "--measure", path]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=500_000)
    parser.add_argument("--features", type=int, default=20)
    parser.add_argument("--formats", default=",".join(FORMATS))
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(options.measure)
    print(
        "| format | rows | CPU s | against a tenth | against loadtxt | arrays, MB | peak, reading | peak, reordering |"
    )
    print("|---" * 8 + "|")
    for kind in options.formats.split(","):
        count = options.rows // 5 if kind == "xlsx" else options.rows
        tenth_s, *_ = measured(kind, count // 10, options.features)
        seconds, ratio, size_mb, *peaks_mb = measured(kind, count, options.features)
        peaks = " | ".join(f"{peak_mb / size_mb:.1f}×" for peak_mb in peaks_mb)
        against = f"{ratio:.2f}×" if ratio else ""
        print(
            f"| {kind} | {count:,} | {seconds:.1f} | {seconds / tenth_s:.1f}× | {against} | {size_mb:.0f} | {peaks} |",
            flush=True,
        )
    return None


if __name__ == "__main__":
    main()
