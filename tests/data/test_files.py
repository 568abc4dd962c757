"""Several files as one table."""

import gzip
import os
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from support.forecasts import KEYS, assert_forecast, made_up_log

import edgeopt
from edgeopt.data import ReadOptions, read_training
from edgeopt.data.dataset import TimeOptions
from edgeopt.data.files import listing, table
from edgeopt.data.files.listing import Files
from edgeopt.errors import InputError
from edgeopt.node.settings import load_settings

DAILY = Path(__file__).parent / "cases" / "daily_one_empty"
LOG = made_up_log(0, 96)
JOB = edgeopt.Job(format=2, data={"target": "power"}, model={"loss": "squared"})


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("logs").mkdir()


def save(name, rows, folder="logs", **how):
    Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
    rows.to_csv(Path(folder, name), **how)


def read(place=Path("logs"), **options):
    return read_training([place], ReadOptions("power", **options))


def assert_table(dataset, rows):
    (found,) = dataset.tables
    np.testing.assert_array_equal(found.rows, rows[dataset.features])
    np.testing.assert_array_equal(found.targets, rows["power"])


@pytest.mark.filterwarnings("ignore:No node is made")
@pytest.mark.parametrize(("path", "nodes"), [(DAILY, 8), (DAILY / "*.csv", 2)])
def test_a_day_with_only_a_header_does_no_harm(path, nodes):
    result = edgeopt.run(JOB.but(data={"path": path}))
    assert (result.details["rows_used"], len(result.details["nodes"])) == (28, nodes)
    assert result.model.weights == pytest.approx([-2.0298, 0.5055], abs=1e-4)
    assert len(result.model.predict(path)) == 28


@pytest.mark.parametrize("seed", range(6))
def test_any_cutting_into_overlapping_files_gives_the_log_back(seed):
    random = np.random.default_rng(seed)
    cuts = [0, *sorted(random.choice(np.arange(5, 90, 5), 4, replace=False)), len(LOG)]
    for name, first, end in zip(random.permutation(5), cuts, cuts[1:], strict=False):
        rows = LOG[max(first - random.integers(4), 0) : end][random.permutation(LOG.columns)]
        how = [{}, {"float_format": "%.5f"}, {"sep": ";", "decimal": ","}, {"date_format": "%Y-%m-%dT%H:%MZ"}]
        save(f"log.csv.{name}{random.choice(['', '.gz', '.bz2'])}", rows, **how[random.integers(4)])
    dataset = read(features=["hum", "temp"] if seed % 2 else None)
    assert_table(dataset, LOG)
    assert dataset.warnings == []


def test_exports_that_number_their_rows_or_gain_a_column_still_overlap():
    save("a.csv", LOG[:60].drop(columns="hum").reset_index().rename_axis("No"))
    save("b.csv", LOG[20:].reset_index().rename_axis("No"))
    assert_table(read(features=["temp"]), LOG)
    dataset = read(exclude=["No"])
    assert_table(dataset, LOG[20:])
    assert 'only some of its 2 files have "hum" (1)' in dataset.warnings[0]


def test_a_file_for_each_sensor_is_joined_at_equal_times():
    for name in LOG:
        save(f"{name}.csv", LOG[[name]])
    assert_table(read(), LOG)


def test_rows_that_differ_at_one_time_are_both_kept_with_a_warning():
    save("a.csv", LOG)
    save("b.csv", made_up_log(1, 96))
    dataset = read()
    assert (
        len(dataset.tables[0].targets) == 192
        and "at 96 times, two files have different" in dataset.warnings[0]
    )


def test_with_no_time_only_a_run_of_rows_is_an_overlap():
    for name, rows in {"a": LOG[:40], "b": LOG[30:70], "c": LOG[69:], "copy": LOG[:40]}.items():
        save(f"{name}.csv", rows, index=False)
    assert_table(read(), pd.concat([LOG[:70], LOG[69:]]))


def test_a_piece_without_a_header_takes_that_of_the_first():
    save("log.csv.1", LOG[:50])
    save("log.csv", LOG[50:], header=False)
    assert_table(read(), LOG)


def test_stray_files_do_no_harm():
    save("2024/a.csv", LOG[:50])
    save("2025/b.csv", LOG[50:])
    for name in (
        ".a.csv.swp",
        "README",
        "README.md",
        "log.lock",
        "db-wal",
        "a.csv~",
        "out/history.csv",
        ".git/x",
    ):
        save(name, made_up_log(1, 9))
    Path("logs/out/result.json").touch()
    Path("logs/empty.csv").touch()
    Path("logs/empty.csv.gz").write_bytes(gzip.compress(b""))
    Path("logs/link.csv").symlink_to("2024/a.csv")
    Path("logs/loop").symlink_to(".")
    os.mkfifo("logs/pipe")
    dataset = read()
    assert_table(dataset, LOG)
    assert dataset.warnings == []
    Path("logs/notes.txt").write_text("Moved the sensor\nto the hall\n")
    Path("logs/cut.csv.gz").write_bytes(gzip.compress(LOG.to_csv().encode())[:200])
    dataset = read()
    assert_table(dataset, LOG)
    assert "cut.csv.gz is a damaged" in dataset.warnings[0] and "notes.txt" in str(dataset.warnings)


def test_a_pattern_for_fit_passes_over_a_readme():
    save("a.csv", LOG)
    Path("logs/README.md").write_text("# Logs\n\nOf the hall, and more.\n")
    with pytest.warns(edgeopt.EdgeoptWarning, match="README.md"):
        assert list(edgeopt.run(JOB.but(data={"path": Path.cwd() / "logs/*"})).details["nodes"]) == ["a"]


def test_a_message_names_the_file_and_its_own_line():
    save("a.csv", LOG[:50])
    save("b.csv", LOG[50:].assign(note=["x"] * 46))
    with pytest.raises(InputError, match=r'b\.csv, line 2, column "note"'):
        read(features=["note"])


def test_what_cannot_be_a_table_is_refused():
    with pytest.raises(InputError, match="logs holds no data file"):
        read()
    with pytest.raises(InputError, match="matches no file"):
        read(Path("logs/*.csv"))
    for name in "abc":
        Path(f"logs/{name}.csv").write_text("time,power\n")
    with pytest.raises(InputError, match="its 3 files are empty"):
        read()
    with (
        patch.object(listing, "MAX_FILES", 2),
        pytest.raises(InputError, match="more files than the limit of 2"),
    ):
        read()


@pytest.mark.parametrize("every", [None, 3600])
def test_logs_with_a_row_for_each_reading_are_joined_before_their_series_are(every):
    long = LOG.stack().rename("value").rename_axis(["time", "name"])
    for name, rows in {"b": long[:100], "a": long[90:200], "c": long[200:], "d": long[:0]}.items():
        save(f"{name}.csv", rows)
    assert_table(read(time=every and TimeOptions(every=every)), LOG)


NAMES = {
    "dates": lambda day, age: f"{day:%Y-%m-%d}.csv",
    "folders": lambda day, age: f"{day:%Y/%m/%d}.csv",
    "day first": lambda day, age: f"hall_{day:%d-%m-%Y}.csv",
    "rotated": lambda day, age: f"log.csv.{age}{'.gz' * (age > 1)}" if age else "log.csv",
    "a ring": lambda day, age: f"LOG{(25 - age) % 60:02}.csv",
    "no order": lambda day, age: f"{age * 7 % 60}.csv",
}


@pytest.mark.parametrize("kind", NAMES)
def test_files_before_last_are_not_opened_if_their_names_show_it(kind):
    log = made_up_log(0, 24 * 60, "2023-12-01", "4h")
    for day, rows in log.groupby(log.index.date):
        save(NAMES[kind](day, (log.index[-1].date() - day).days), rows)
    with patch.object(table, "read_file", wraps=table.read_file) as opened:
        assert_table(read(time=TimeOptions(last=5 * 86_400)), log[-30:])
    assert opened.call_count == 60 if kind in ("a ring", "no order") else opened.call_count < 20


def test_each_folder_is_a_node_and_one_that_is_ahead_is_read_far_enough_back():
    logs = {"hall": made_up_log(0, 360), "shed": made_up_log(1, 360), "attic": made_up_log(2, 600)}
    for name, log in logs.items():
        for day, rows in log.groupby(log.index.date):
            save(f"{name}/logs/{day}.csv", rows, "sites")
    result = edgeopt.run(
        JOB.but(**KEYS).but(data={"path": f"{Path.cwd()}/sites/*/logs/"}, time={"last": "4d"})
    )
    assert list(result.details["nodes"]) == ["attic", "hall", "shed"]
    assert_forecast(result.details, vars(result.model), logs, last="4d")


def test_a_nodes_file_needs_format_2_only_for_a_list_or_a_rename():
    def settings(text):
        Path("node.toml").write_text(f'name = "a"\nfleet = "f"\nbroker = "mqtt://localhost"\n{text}')
        return load_settings(Path("node.toml"))

    assert settings('format = 1\ndata = "logs/*.csv"').data == Path.cwd() / "logs/*.csv"
    assert settings('data = ["a", "b"]').data == Files([Path.cwd() / "a", Path.cwd() / "b"])
    with pytest.raises(InputError, match="Set format = 2"):
        settings('format = 1\ndata = "a"\n[rename]\nT = "temp"')
