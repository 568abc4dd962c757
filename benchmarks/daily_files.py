"""Read a folder of daily files: a year, ten years, and ten years with time.last = "30d".

    python benchmarks/daily_files.py [--rows 48]

Each is read as a node reads it, in a process of its own. CPU time is given over that of the same rows in one file,
and a peak is the growth of resident memory.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HEADER = "time,temp,hum,co2,light,power\n"
END = np.datetime64("2025-01-01")


def write(folder: Path, days: int, rows: int) -> None:
    random = np.random.default_rng(0)
    folder.mkdir()
    with folder.with_suffix(".csv").open("w") as whole:
        whole.write(HEADER)
        for day in END - np.arange(days, 0, -1):
            times = day + (np.arange(rows) * (86_400 // rows)).astype("m8[s]")
            table = random.normal(20, 5, (rows, 5)).round(2).tolist()
            text = "".join(f"{at},{','.join(map(str, row))}\n" for at, row in zip(times, table, strict=True))
            (folder / f"{day}.csv").write_text(HEADER + text)
            whole.write(text)


def measure(path: Path, last: str) -> None:
    from edgeopt.data.files import table  # noqa: F401 - so that no import is timed
    from edgeopt.data.logs import training  # noqa: F401
    from edgeopt.job.files import build_job
    from edgeopt.node.local_data import read_local_data

    def memory_mb(key: str) -> float:
        return int(Path("/proc/self/status").read_text().split(f"{key}:")[1].split()[0]) / 1024

    keys = {"data": {"target": "power"}, "model": {"loss": "squared"}, "time": {"every": "1h"}}
    job = build_job(keys, [f"time.last={last}"])
    before, began = memory_mb("VmRSS"), time.process_time()
    rows = read_local_data(path, job).offer.rows
    print(json.dumps([time.process_time() - began, memory_mb("VmHWM") - before, rows]))


def measured(path: Path, last: str = "") -> list[float]:
    command = [sys.executable, __file__, "--measure", str(path), "--last", last]
    return list(json.loads(subprocess.run(command, check=True, capture_output=True).stdout))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--rows", type=int, default=48, help="in a day")
    parser.add_argument("--measure", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--last", default="", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        measure(arguments.measure, arguments.last)
        return
    print(
        "| files | `time.last` | hours | CPU, s | over one file | peak, MB | one file's |"
        "\n|---:|---|---:|---:|---:|---:|---:|"
    )
    with tempfile.TemporaryDirectory() as temporary:
        for days in (365, 3650):
            folder = Path(temporary, str(days))
            write(folder, days, arguments.rows)
            one_s, one_mb, _ = measured(folder.with_suffix(".csv"))
            for last in ("", "30d"):
                seconds, peak_mb, rows = measured(folder, last)
                print(
                    f"| {days:,} | {last} | {rows:,} | {seconds:.2f} | "
                    f"{seconds / one_s:.2f} | {peak_mb:.0f} | {one_mb:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
