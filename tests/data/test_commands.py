"""Files and job files as people save them, through `fit`, `run`, `check` and `predict`, and on nodes."""

import csv
import gzip
import io
import json
from pathlib import Path
from unittest.mock import patch

import numpy as np
import openpyxl
import pytest
from support.fleets import design, made_up, pooled_fit
from support.world import World
from typer.testing import CliRunner

from edgeopt.cli import fitting
from edgeopt.cli.app import app
from edgeopt.data.files import places
from edgeopt.job.files import load_job, read_toml
from edgeopt.job.prepare import prepare
from edgeopt.model import FittedModel, load_model
from edgeopt.node.settings import load_settings

ROWS, TARGETS = made_up(count=40, features=2)
TABLE = np.column_stack([ROWS, TARGETS]).tolist()
PREDICTED = design(ROWS) @ pooled_fit(ROWS, TARGETS)
MODEL = "[model]\nloss = 'squared'\n"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def edgeopt(line, status=0):
    more = " --engine array" * line.startswith(("fit", "run"))
    done = CliRunner().invoke(app, line + more)
    assert done.exit_code == status, done.stderr
    return done


def predicted(line):
    return list(csv.DictReader(io.StringIO(edgeopt(f"predict out/model.json {line}").stdout)))


def assert_predicts(line):
    assert [float(row["prediction"]) for row in predicted(line)] == pytest.approx(PREDICTED, abs=1e-5)


def text_of(header="a,b,y", rows=TABLE):
    return "".join(line + "\n" for line in [header, *(",".join(map(str, row)) for row in rows)])


def test_a_code_page_is_named_once_and_serves_predict_too():
    Path("a.csv").write_bytes(text_of("свет,шум,цель").encode("cp1251"))
    Path("b.csv").write_bytes(text_of("свет,шум,цель").encode())
    assert "data.encoding" in edgeopt("fit a.csv --target цель", 2).stderr
    assert "a code page" in edgeopt("fit a.csv --target цель --set data.encoding=russian", 2).stderr
    edgeopt("fit a.csv --target цель --set data.encoding=cp1251")
    assert_predicts("a.csv")
    assert_predicts("b.csv")


def test_a_sheet_is_named_once_and_serves_predict_too():
    book = openpyxl.Workbook()
    for name, rows in {"old": TABLE[:3], "new": TABLE}.items():
        sheet = book.create_sheet(name)
        for row in [["a", "b", "y"], *rows]:
            sheet.append(row)
    book.save("a.xlsx")
    assert "data.sheet" in edgeopt("fit a.xlsx --target y", 2).stderr
    edgeopt("fit a.xlsx --target y --set data.sheet=new")
    assert_predicts("a.xlsx")
    assert len(predicted("a.xlsx --set data.sheet=old")) == 3
    assert "has no sheet" in edgeopt("predict out/model.json a.xlsx --set data.sheet=newer", 2).stderr


def test_row_names_in_doubt_are_settled_by_a_key():
    Path("a.csv").write_text(text_of(rows=[["same", *row] for row in TABLE]))
    assert "data.row_names" in edgeopt("fit a.csv --target y", 2).stderr
    edgeopt("fit a.csv --target y --set data.row_names=true")
    assert_predicts("a.csv --set data.row_names=true")
    assert "predict takes" in edgeopt("predict out/model.json a.csv --set data.target=a", 2).stderr


def test_fit_reads_once_and_takes_flags_for_a_softmax_of_categories():
    rows = [
        [n, a, "xyz"[n % 3], ["low", "mid", "top"][int(a > 0) + int(a > 1)]] for n, a in enumerate(ROWS[:, 0])
    ]
    Path("a.csv").write_text(text_of("n,a,room,y", [*rows, [40, -200, "x", "low"]]))
    with (
        patch.object(places, "read_file", wraps=places.read_file) as reader,
        patch.object(fitting, "_run") as run,
    ):
        edgeopt(
            "fit a.csv --target y --nodes 2 --exclude n --categorical room --missing -200 --holdout 0.1 "
            "--l1 0.01 --class-weight top=2"
        )
    assert reader.call_count == 1
    fleet = run.call_args.args[0]
    assert (fleet.job.model.loss, fleet.job.model.l1, fleet.job.model.class_weight) == (
        "softmax",
        0.01,
        {"top": 2},
    )
    assert (fleet.dataset.features, fleet.rows_used, fleet.rows_skipped) == (
        ["a", "room=x", "room=y", "room=z"],
        36,
        1,
    )


def test_a_fit_tells_of_its_penalty_and_of_the_rows_kept_out():
    Path("a.csv").write_text(text_of())
    done = edgeopt("fit a.csv --target y --nodes 2 --holdout 0.25 --l1 0.01")
    assert "30 used, 10 kept out" in done.stderr
    assert "l1 = 0.01" in done.stderr
    assert "On the 10 rows kept out, the RMSE" in done.stdout


def test_a_softmax_fit_prints_a_column_for_each_label():
    Path("a.csv").write_text(text_of(rows=[[a, b, "xyz"[(y > 0) + (a > 1)]] for a, b, y in TABLE]))
    with patch("edgeopt.output.folder.report", return_value=""):
        printed = edgeopt("fit a.csv --target y --nodes 2").stdout
    header, *rows = (line.split() for line in printed.splitlines() if line.startswith("  "))
    model = json.loads(Path("out/model.json").read_text())
    assert (header, [row[0] for row in rows]) == (["x", "y", "z"], ["a", "b", "(intercept)"])
    expected = np.vstack([np.transpose(model["weights"]), model["intercept"]])
    assert np.array([row[1:] for row in rows], float) == pytest.approx(expected, rel=1e-3)
    assert len(predicted("a.csv")) == len(TABLE)


def test_predictions_are_utf8_in_any_locale():
    Path("a.csv").write_text(text_of(rows=[[a, b, "да" if y > 0 else "нет"] for a, b, y in TABLE]), "utf-8")
    edgeopt("fit a.csv --target y --nodes 2")
    printed = CliRunner(charset="ascii").invoke(app, "predict out/model.json a.csv").stdout_bytes
    assert {row["prediction"] for row in csv.DictReader(io.StringIO(printed.decode()))} == {"да", "нет"}


def test_a_stray_word_empties_its_own_prediction_only():
    model = {"format": 1, "loss": "squared", "features": ["a"], "weights": [2], "intercept": 1}
    Path("model.json").write_text(json.dumps(model))
    cells = ["ERR" if n % 700 == 3 else "inf" if n == 9 else n for n in range(3000)]
    Path("a.csv").write_text(text_of("a,b", [[cell, 0] for cell in cells]))
    with patch("edgeopt.data.table.sheet.CHUNK_CELLS", 500):
        done = edgeopt("predict model.json a.csv")
    assert done.stdout.split()[1:] == ['""' if isinstance(n, str) else str(2.0 * n + 1) for n in cells]
    assert 'line 5, column "a": "ERR" is not a number' in done.stderr
    assert np.isnan(load_model("model.json").predict("a.csv")).tolist() == [isinstance(n, str) for n in cells]
    for text, message in {
        "a;b\nlow;0\ntop;0\n": "not a number",
        "a;b\n1.5;0\n2,5;0\n": "decimal mark",
    }.items():
        Path("a.csv").write_text(text)
        assert message in edgeopt("predict model.json a.csv", 2).stderr


def test_a_level_matches_however_the_model_stores_its_accents():
    level = "Ku\u0308che"
    model = FittedModel(
        loss="squared", features=[f"room={level}"], categories={"room": [level]}, weights=[2], intercept=1
    )
    assert model.predict({"room": ["K\xfcche"]}).tolist() == [3]


def test_a_job_pasted_from_a_web_page():
    Path("job.toml").write_text("a\xa0=\xa0'b\xa0c'\n", "utf-8")
    assert read_toml(Path("job.toml")) == {"a": "b\xa0c"}


def test_softmax_of_categories_predicts_a_row_for_each_row():
    model = {
        "format": 1,
        "loss": "softmax",
        "features": ["a", "room=x", "room=y"],
        "categories": {"room": ["x", "y"]},
        "classes": ["low", "mid", "top"],
        "weights": [[-1, 0, 0], [0, 1, 2], [1, 0, 0]],
        "intercept": [0, 0, 1],
        "missing": [-200],
    }
    Path("out").mkdir()
    Path("out/model.json").write_text(json.dumps(model))
    Path("b.csv").write_text("room,a\nx,-3\nunseen,1\n,1\ny,-200\ny,4\n")
    found = predicted("b.csv")
    assert [row["prediction"] for row in found] == ["low", "", "", "", "top"]
    assert float(found[4]["probability_mid"]) == pytest.approx(np.exp(2) / np.exp([-4, 2, 5]).sum())


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--class-weight balanced", "add --loss softmax"),
        ("--class-weight 20", "LABEL=WEIGHT"),
        ("--holdout 20", "data.holdout"),
        ("--set model.loss=logistic", "40 labels"),
    ],
)
def test_flags_that_do_not_suit_are_refused(flags, message):
    Path("a.csv").write_text(text_of())
    assert message in edgeopt(f"fit a.csv --target y {flags}", 2).stderr


@pytest.mark.parametrize(
    ("network", "names"),
    [
        ("", ("a", "b")),
        ("nodes = ['b.csv', 'a.csv']", ("b.csv", "a.csv")),
        ("edges = [['a.csv', 'b.csv']]", ("a.csv", "b.csv")),
    ],
)
def test_a_packed_file_names_its_node_without_the_endings(network, names):
    for name in "ab":
        Path(f"{name}.csv.gz").write_bytes(gzip.compress(text_of().encode()))
    Path("job.toml").write_text(f"[data]\npath = '*.gz'\ntarget = 'y'\n{MODEL}[network]\n{network}")
    assert prepare(load_job(Path("job.toml"))).plan.names == names


@pytest.mark.parametrize(
    "path", [r"'logs\new\a.csv'", r'"logs\new\a.csv"', r'".\logs\\new\*.csv"', r'"logs\new/a.csv"']
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_paths_from_windows(path, encoding):
    Path("logs/new").mkdir(parents=True)
    Path("logs/new/a.csv").write_text(text_of())
    Path("logs/new/~$a.csv").write_text("locked")
    Path("job.toml").write_text(
        f"[data]\npath = {path} # it's \"\ntarget = 'y'\n{MODEL}", encoding, newline="\r\n"
    )
    assert "40 used" in edgeopt("check job.toml").stdout
    node = f"name = 'a'\nfleet = 'f'\nbroker = 'mqtt://127.0.0.1'\ndata = {path.replace('*', 'a')}\n"
    Path("node.toml").write_text(node, encoding, newline="\r\n")
    assert load_settings(Path("node.toml")).data.samefile("logs/new/a.csv")


def test_only_strings_that_toml_refuses_are_taken_as_typed():
    Path("job.toml").write_text("\n".join([r'a = "\u00b0C"', r"""b = '"\d"'""", r'c = "C:\Users\ann"']))
    assert read_toml(Path("job.toml")) == {"a": "°C", "b": r'"\d"', "c": r"C:\Users\ann"}
    Path("job.toml").write_text(f'[data]\npath = "Q:\\data\\a.csv"\n{MODEL}')
    assert "Q:/data/a.csv" in edgeopt("check job.toml", 2).stderr


def test_nodes_agree_though_each_saved_its_file_in_another_way(tmp_path):
    rows, targets = made_up("logistic", count=60, features=2)
    table = [[a, b, y > 0] for (a, b), y in zip(rows.tolist(), targets.tolist(), strict=True)]
    Path("n0.csv").write_text(text_of("свет,шум,y", table[:20]))
    sheet = "".join(f"{str(y).upper()};{b};{a}\r\n".replace(".", ",") for a, b, y in table[20:40])
    Path("n1.csv").write_bytes(f"Отчёт\r\nY;Шум;Свет\r\n{sheet}".encode("cp1251"))
    log = "".join(json.dumps({"свет": a, "шум": b, "y": y}) + "\n" for a, b, y in table[40:])
    Path("n2.csv").write_bytes(gzip.compress(log.encode()))
    Path("job.toml").write_text("[data]\ntarget = 'y'\nencoding = 'cp1251'\n[model]\nloss = 'logistic'")
    fit = World(tmp_path / "job.toml").run().verdict.fit
    assert fit.x == pytest.approx(pooled_fit(rows, targets, "logistic"), abs=1e-5)
