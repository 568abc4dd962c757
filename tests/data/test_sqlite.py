"""SQLite beside its writer, WeeWX's archive and Home Assistant's recorder."""

import gzip
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support.recorders import DAY, HOUR, INDEXES, START, changes, write_house, write_recorder

import edgeopt
from edgeopt.data import ReadOptions, read_training
from edgeopt.data.dataset import TimeOptions
from edgeopt.data.formats.detect import read_file
from edgeopt.data.formats.sqlite import database
from edgeopt.errors import InputError

ROWS = [[n, 2.5 * n * n] for n in range(5)]


def read(path, target="y", **options):
    return read_training([path], ReadOptions(target, **options))


def whole(data):
    return np.column_stack([data.tables[0].rows, data.tables[0].targets]).tolist()


def writer(path, journal="wal", rows=ROWS):
    """It gives up at once if a reader is in its way."""
    connection = sqlite3.connect(path, timeout=0, isolation_level=None)
    connection.executescript(
        f"PRAGMA synchronous = OFF; PRAGMA journal_mode = {journal}; CREATE TABLE log (a, y)"
    )
    connection.execute("BEGIN")
    connection.executemany("INSERT INTO log VALUES (?, ?)", rows)
    connection.execute("COMMIT")
    return connection


def script(path, text):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript("PRAGMA synchronous = OFF;" + text)
    return path


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("journal", ["wal", "delete"])
def test_the_writer_goes_on_between_pages(tmp_path, monkeypatch, journal):
    rows, plain = [[n, n % 7] for n in range(4500)], database.Database.rows
    with closing(writer(tmp_path / "log.db", journal, rows)) as owner:

        def then_write(self, query, *values):
            found = plain(self, query, *values)
            if "DESC" in query or "<=" in query:
                owner.execute("INSERT INTO log VALUES (-1, -1)")
            return found

        monkeypatch.setattr(database.Database, "rows", then_write)
        assert whole(read(tmp_path / "log.db")) == rows
        assert owner.execute("SELECT count(*) FROM log WHERE a = -1").fetchone()[0] > 3


@pytest.mark.parametrize("state", ["closed", "copied with its WAL", "crashed in a transaction"])
def test_nothing_in_the_folder_changes(tmp_path, state):
    (own := tmp_path / "own").mkdir()
    with closing(writer(own / "a #1?.db", "delete" if "crashed" in state else "wal")) as owner:
        if "crashed" in state:
            owner.executescript("PRAGMA cache_size = 1; BEGIN; UPDATE log SET y = zeroblob(50000);")
        folder = shutil.copytree(own, tmp_path / "copy", ignore=shutil.ignore_patterns("*-shm"))
    folder = own if state == "closed" else folder
    before = files(folder)
    assert whole(read(folder / "a #1?.db")) == ROWS
    assert files(folder) == before


AS_ANOTHER_USER = """
import json, os, pathlib, sys
import edgeopt.data.formats.sqlite.reader
import edgeopt
from edgeopt.data import ReadOptions, read_training
def targets(path):
    return read_training([pathlib.Path(path)], ReadOptions("y")).tables[0].targets.tolist()
targets(sys.argv[1])  # so that all is imported
if os.geteuid() == 0:
    os.setuid(65534)
print(json.dumps([targets(path) for path in sys.argv[1:]]))
"""


def test_a_folder_that_cannot_be_written():
    with tempfile.TemporaryDirectory() as name:
        paths = [Path(name, "stopped.db"), Path(name, "running.db")]
        writer(paths[0]).close()
        with closing(writer(paths[1])):
            os.chmod(name, 0o555)  # noqa: PTH101
            printed = subprocess.check_output([sys.executable, "-c", AS_ANOTHER_USER, *paths])
            os.chmod(name, 0o755)  # noqa: PTH101
    assert json.loads(printed) == [[y for _, y in ROWS]] * 2


def test_a_lock_that_lasts_and_a_view_without_end_are_errors(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "WAIT_S", 0)
    monkeypatch.setattr(database, "VIEW_S", 0)
    with closing(writer(tmp_path / "log.db", "delete")) as owner:
        owner.execute(
            "CREATE VIEW v AS WITH RECURSIVE c(a) AS (SELECT 1 UNION ALL SELECT a FROM c) SELECT a, a AS y FROM c"
        )
        with pytest.raises(InputError, match='the view "v" takes more than'):
            read(tmp_path / "log.db", table="v")
        owner.execute("BEGIN EXCLUSIVE")
        with pytest.raises(InputError, match="locked by its writer"):
            read(tmp_path / "log.db")


def test_the_table_with_the_job_s_columns_is_read(tmp_path):
    path = script(
        tmp_path / "log.db",
        '''
        CREATE TABLE "x""; DROP TABLE t; --" (id INTEGER PRIMARY KEY, "rowid", "a ""b""", time);
        INSERT INTO "x""; DROP TABLE t; --" VALUES (1, 9, '2.5', 1709251200), (2, 9, NULL, 0), (3, 7, 4, 0);
        CREATE TABLE t (k, a, y, PRIMARY KEY (k, a)) WITHOUT ROWID;
        INSERT INTO t VALUES ('p', 1, 2), ('p', 3, 4);
        CREATE TABLE u AS SELECT a, -y AS y FROM t;
        CREATE VIEW v AS SELECT a, 10 * y AS y FROM t;
        CREATE TABLE readings (ts, sensor, value);
        INSERT INTO readings VALUES (1709251200, 'in', 1.5), (1709251201, 'out', 2);
        ''',
    )
    assert whole(read(path, 'a "b"')) == [[9, 2.5], [7, 4]]
    assert [whole(read(path, table=name))[1] for name in "tUv"] == [[3, 4], [3, -4], [3, 40]]
    assert whole(read(path, "out")) == [[1.5, 2]]
    (packed := tmp_path / "log.db.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert whole(read(packed, table="t")) == [[1, 2], [3, 4]]
    with pytest.raises(InputError, match=r'the tables "t", "u"\. Name one in data\.table'):
        read(path)
    with pytest.raises(InputError, match='Did you mean "readings"'):
        read(path, table="reading")


def test_weewx_s_archive(tmp_path):
    values = ", ".join(f"({START + HOUR * n}, 1, 60, {n % 5}, {n % 3}, NULL)" for n in range(24 * 20))
    path = script(
        tmp_path / "weewx.sdb",
        f"""
        CREATE TABLE archive (dateTime INTEGER NOT NULL UNIQUE PRIMARY KEY, usUnits, `interval`, outTemp, rain, UV);
        INSERT INTO archive VALUES {values};
        CREATE TABLE archive_day_outTemp (dateTime INTEGER PRIMARY KEY, min, max);
        INSERT INTO archive_day_outTemp VALUES (0, 1, 2);
        """,
    )
    assert read(path, "outTemp").features == ["rain"]
    assert read_file(path, ReadOptions("outTemp", time=TimeOptions(every=HOUR, last=DAY))).size < 48
    script(path, f"INSERT INTO archive VALUES ({START - HOUR}, 16, 60, 1, 1, NULL)")
    with pytest.raises(InputError, match="two systems of units"):
        read(path, "outTemp")


@pytest.mark.parametrize("indexes", [INDEXES, ""], ids=["with indexes", "without"])
def test_states_hold_until_they_change(tmp_path, indexes):
    rng, times = np.random.default_rng(0), np.arange(2500) * 60.0
    table = pd.DataFrame(
        {
            "sensor.y": np.arange(len(times)) % 97,
            "sensor.a": rng.choice(
                ["1.5", "2", "unavailable", "unknown"], 500, p=[0.48, 0.48, 0.02, 0.02]
            ).repeat(5),
            "switch.b": rng.choice(["on", "off"], 50).repeat(50),
        }
    )
    states = {name: changes(times, own.tolist()) for name, own in table.items()}
    states |= {
        "sensor.new": [(times[-9], "1"), (times[-5], "2")],
        "sensor.mode": [(0, "eco")],
        "sensor.gone": [],
    }
    path = write_recorder(tmp_path / "ha.db", states, indexes=indexes)
    data = read(path, "sensor.y")
    table["switch.b"] = table["switch.b"] == "on"
    expected = table.apply(pd.to_numeric, errors="coerce").dropna()
    assert whole(data) == expected[["sensor.a", "switch.b", "sensor.y"]].to_numpy(float).tolist()
    assert data.left_out["sensor.new"] == "covers 0% of the target's span"
    assert set(data.left_out) == {"sensor.new", "sensor.mode", "sensor.gone"}
    recent = read_file(
        path, ReadOptions("sensor.y", ["switch.b"], time=TimeOptions(every=60, last=HOUR))
    ).series
    assert len(recent["sensor.y"].times) < 70
    assert recent["switch.b"].times[0] <= recent["sensor.y"].times[0]


def test_a_damaged_recorder_gives_finite_rows_or_an_input_error(tmp_path):
    rng, path = (
        np.random.default_rng(0),
        write_house(tmp_path / "ha.db", 0, days=1, statistics_days=3, step=1800),
    )
    content = np.frombuffer(path.read_bytes(), np.uint8)
    for turn in range(int(os.environ.get("EDGEOPT_FUZZ", 20))):
        damaged = content.copy()
        damaged[rng.choice(np.flatnonzero(content[4096:]) + 4096, 3)] = rng.integers(256, size=3)
        path.write_bytes(damaged.tobytes())
        with suppress(InputError):
            time = TimeOptions(ahead=HOUR) if turn % 2 else None
            assert np.isfinite(whole(read(path, "sensor.power", time=time))).all()


def test_no_state_holds_while_home_assistant_is_stopped(tmp_path):
    states = {name: [(0, "1"), (HOUR, "2"), (5 * HOUR, "3")] for name in ("sensor.a", "sensor.y")}
    runs = [("2024-03-01 00:00:00.0", "2024-03-01 02:30:00.0"), ("2024-03-01 05:00:00.0", None)]
    data = read(
        write_recorder(tmp_path / "ha.db", states, runs=runs), "sensor.y", time=TimeOptions(every=HOUR)
    )
    assert ((data.tables[0].times - START) / HOUR).tolist() == [0, 1, 2, 5]


def test_statistics_are_taken_for_whole_hours_and_go_on_with_the_states(tmp_path):
    end = 48 * HOUR
    statistics = {
        "sensor.y": [(HOUR * n, n % 5, None, None) for n in range(48)],
        "sensor.meter": [(HOUR * n, None, n * n % 100, n * n) for n in range(48)],
    }
    states = {
        "sensor.y": [(end - 60, "8"), (end + 900, "4"), (end + HOUR, "6")],
        "sensor.meter": [(end - 60, "9"), (end + 900, "11"), (end + HOUR, "12")],
        "switch.b": [(end - 60, "on"), (end, "off")],
    }
    path, hourly = write_recorder(tmp_path / "ha.db", states, statistics), TimeOptions(every=HOUR)
    data = read(path, "sensor.y", time=hourly)
    assert_allclose(
        whole(data), [*([n * n % 100, n % 5] for n in range(48)), [11, 8 / 4 + 4 * 3 / 4], [12, 6]]
    )
    assert "no long-term statistics" in data.left_out["switch.b"]
    used = read(path, "sensor.meter.change", features=["sensor.y"], table="statistics")
    assert whole(used) == [[n % 5, 2 * n - 1] for n in range(1, 48)]
    for options in ({}, {"time": TimeOptions(every=1800)}, {"time": hourly, "table": "states"}):
        assert len(whole(read(path, "sensor.y", **options))) <= 4


@pytest.mark.parametrize(
    ("statistics_days", "drivers"), [(0, {"sensor.outdoor", "switch.timer"}), (25, {"sensor.outdoor"})]
)
def test_a_forecast_finds_its_few_entities_among_many(tmp_path, statistics_days, drivers):
    path = write_house(tmp_path / "home-assistant_v2.db", 80, statistics_days=statistics_days)
    data = read(path, "sensor.power", time=TimeOptions(ahead=HOUR))
    used = {name for name in data.features if "[" not in name and "(" not in name} - {"sensor.power"}
    assert drivers <= used
    assert len(used) <= 4
    assert len(used) + len(data.left_out) == 82
    table = data.tables[0]
    rows, past = np.column_stack([table.rows, np.ones(len(table.rows))]), len(table.rows) * 4 // 5
    errors = (
        rows[past:] @ np.linalg.lstsq(rows[:past], table.targets[:past], rcond=None)[0] - table.targets[past:]
    )
    assert errors.std() < (0.9 if statistics_days else 0.2) * (table.baseline - table.targets)[past:].std()
    keys = {"data": {"path": str(path), "target": "sensor.power"}, "time": {"ahead": "1h"}}
    model = edgeopt.run(edgeopt.Job(format=2, model={"loss": "squared"}, **keys), engine="array").model
    assert np.isfinite(np.asarray(model.predict(path))[-1])
