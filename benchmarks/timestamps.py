"""Time the reading of timestamps, as a ratio to pandas, which is told their form. Each is the best of three.

python benchmarks/timestamps.py [ROWS]
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import pandas as pd

from edgeopt.data.time.stamps import read_stamps

FORMS = ("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M", "%m/%d/%y %I:%M:%S %p")
ZONE = "Europe/Berlin"


def cpu_s(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def by_pandas(cells: list[str], form: str) -> object:
    times = pd.to_datetime(cells, format=form, utc="%z" in form)
    return times if times.tz else times.tz_localize(ZONE, ambiguous="infer")


def main(rows: int) -> None:
    times = pd.date_range("2024-01-01", periods=rows, freq="1min", tz=ZONE)
    print("| stamps | µs each | CPU time over pandas' |\n|---|---:|---:|")
    for form in FORMS:
        cells = list(times.strftime(form))
        ours = cpu_s(partial(read_stamps, cells, ZONE))
        print(
            f"| `{cells[-1]}` | {1e6 * ours / rows:.1f} | {ours / cpu_s(partial(by_pandas, cells, form)):.1f} |"
        )


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500_000)
