"""One table, saved in every way, gives the pooled fit of its numbers in each command and on nodes."""

import bz2
import csv
import gzip
import io
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from support.fleets import design, made_up, pooled_fit
from support.world import World
from typer.testing import CliRunner

from edgeopt.cli.app import app

pytestmark = pytest.mark.slow
COUNT = 12


def lines(pattern, rows):
    return "".join(pattern.format(*row) + "\n" for row in rows)


def plain(rows):
    return "air temp,CO2,y\n" + lines("{},{},{}", rows)


def european(rows):
    text = lines("{:.3f};{:,.3f};{:.3f};", rows).translate(str.maketrans(".,-", ",.−"))
    return "sep=;\nair temp;CO2;y;\n" + text


def npz(rows):
    np.savez(file := io.BytesIO(), X=np.array(rows)[:, :2], y=np.array(rows)[:, 2], names=["air temp", "CO2"])
    return file.getvalue()


def xlsx(rows):
    book = openpyxl.Workbook()
    for row in [["Kitchen"], [], ["air temp", "CO2", "y"], *rows]:
        book.active.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


FORMS = {
    "mark": lambda rows: plain(rows).replace("\n", "\r\n").encode("utf-8-sig"),
    "utf16": lambda rows: plain(rows).replace(",", "\t").encode("utf-16"),
    "cp1252": lambda rows: ("Küche\n" + plain(rows).replace("y\n", "y\n°C,ppm,\n")).encode("cp1252"),
    "gzip": lambda rows: gzip.compress(plain(rows).replace("\n", "\r").encode()),
    "bzip2": lambda rows: bz2.compress(plain(rows).encode()),
    "european": lambda rows: european(rows).encode(),
    "quoted": lambda rows: ('"air temp","CO2","y"\n' + lines('"{}","{:,.2f}","{}"', rows)).encode(),
    "spaces": lambda rows: ("# log\nY  co2  Air_Temp\n\n" + lines("{2:8} {1:9} {0:8}", rows)).encode(),
    "restart": lambda rows: (plain(rows[:5]) + plain(rows[5:]) + "\0" * 99).encode(),
    "json": lambda rows: lines('a/b {{"air_temp": {}, "co2": {}, "y": {}}}', rows).encode(),
    "npz": npz,
    "xlsx": xlsx,
}
ROWS, TARGETS = made_up(count=COUNT * len(FORMS), features=2)
ROWS, TARGETS = (ROWS * [1, 100] + [0, 1500]).round(2), TARGETS.round(2)
PARTS = dict(zip(FORMS, np.column_stack([ROWS, TARGETS]).reshape(-1, COUNT, 3), strict=True))


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for form, part in PARTS.items():
        Path(f"n-{form}.csv").write_bytes(FORMS[form](part.tolist()))


def edgeopt(line):
    done = CliRunner().invoke(app, line)
    assert done.exit_code == 0, done.stderr
    return done.stdout


def predictions():
    printed = (edgeopt(f"predict out/model.json n-{form}.csv") for form in FORMS)
    return [float(row["prediction"]) for text in printed for row in csv.DictReader(io.StringIO(text))]


def test_fit_check_run_and_predict():
    expected = pytest.approx(design(ROWS) @ pooled_fit(ROWS, TARGETS), abs=1e-4)
    edgeopt("fit n-*.csv --target y --engine array --out first")
    assert f"{len(ROWS)} used, 0 skipped" in edgeopt("check first/job.toml")
    edgeopt("run first/job.toml --engine array")
    weights = [json.loads(Path(out, "model.json").read_text())["weights"] for out in ("first", "out")]
    assert weights[0] == pytest.approx(weights[1])
    assert predictions() == expected


def test_nodes(tmp_path):
    Path("job.toml").write_text("[data]\ntarget = 'y'\n[model]\nloss = 'squared'")
    fit = World(tmp_path / "job.toml").run().verdict.fit
    assert fit.x == pytest.approx(pooled_fit(ROWS, TARGETS), abs=1e-5)


def test_nodes_with_libsvm_files_of_different_widths(tmp_path):
    for path in Path().glob("n-*.csv"):
        path.unlink()
    rows, targets = made_up(count=30, features=3)
    rows[:10, 2] = rows[10:20, 0] = rows[25] = 0
    for node in range(3):
        own = zip(rows[node * 10 :][:10].tolist(), targets[node * 10 :].tolist(), strict=False)
        pairs = ([str(y), *(f"{n}:{value}" for n, value in enumerate(row) if value)] for row, y in own)
        Path(f"n{node}.csv").write_text("# from 0\n" + "".join(" ".join(row) + " # ok\n" for row in pairs))
    Path("job.toml").write_text("[model]\nloss = 'squared'")
    fit = World(tmp_path / "job.toml").run().verdict.fit
    assert fit.x == pytest.approx(pooled_fit(rows, targets), abs=1e-5)
