"""Read 5 entities from Home Assistant's recorder, and measure the CPU time and the peak memory.

python benchmarks/recorder.py [STATES]

The databases have the recorder's tables and indexes, and their entities' rows are interleaved over ten days.
Each read is a process of its own, with the imports of a node.
"""

import json
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from support.recorders import DAY, INDEXES, START, TABLES

ENTITIES = 250
READ = """
import json, pathlib, re, sys, time
import edgeopt.node.command, edgeopt.node.actor, edgeopt.data.formats.sqlite.reader, edgeopt.data.logs.training
from edgeopt.data import ReadOptions, read_training
from edgeopt.data.dataset import TimeOptions
path, count, keys = json.loads(sys.argv[1])
features = count and [f"sensor.e{number}" for number in range(1, count)]
began = time.process_time()
read_training([pathlib.Path(path)], ReadOptions("sensor.e0", features, time=keys and TimeOptions(**keys)))
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(json.dumps([time.process_time() - began, int(peak) * 1024 / 1e6]))
"""


def write(path: Path, states: int, entities: int) -> Path:
    with closing(sqlite3.connect(path)) as database, database:
        database.executescript("PRAGMA synchronous = OFF;" + TABLES)
        database.executemany(
            "INSERT INTO states_meta VALUES (?, ?)", ((n, f"sensor.e{n}") for n in range(entities))
        )
        database.execute(
            "WITH RECURSIVE numbers(n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < ?1) "
            "INSERT INTO states (metadata_id, state, last_updated_ts, old_state_id, attributes_id, context_id_bin) "
            "SELECT n % ?2, CASE WHEN n % 997 THEN n * n % 1009 / 10.0 ELSE 'unavailable' END, ?3 + n * ?4, n - ?2, "
            "n % ?2, CAST(printf('%016d', n) AS BLOB) FROM numbers",
            (states, entities, START, 10 * DAY / states),
        )
        database.executescript(INDEXES)
    return path


def main(states: int) -> None:
    grid = {"every": 600}
    with tempfile.TemporaryDirectory() as folder:
        whole = write(Path(folder, "whole.db"), states, ENTITIES)
        alone = write(Path(folder, "alone.db"), 5 * states // ENTITIES, 5)
        print(f"{states:,} states of {ENTITIES} entities, {whole.stat().st_size / 1e6:.0f} MB\n")
        print("| job | CPU s | against the first | peak, MB |\n|---|---|---|---|")
        first = None
        for name, *job in [
            ("5 entities", str(whole), 5, grid),
            ("the same 5, in a recorder that has no others", str(alone), 5, grid),
            ("5 entities, with no `[time]`", str(whole), 5, None),
            ('5 entities, `last = "1d"`', str(whole), 5, grid | {"last": DAY}),
            ("50 entities", str(whole), 50, grid),
            ('`ahead = "1h"`, choosing among all', str(whole), None, {"ahead": 3600}),
        ]:
            seconds, peak = json.loads(subprocess.check_output([sys.executable, "-c", READ, json.dumps(job)]))
            first = first or seconds
            print(f"| {name} | {seconds:.2f} | {seconds / first:.1f}× | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 5_000_000)
