"""Tables in the shape of real loggers' exports, through `fit` and `predict`. The weights are scikit-learn's."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from edgeopt.cli.app import app
from edgeopt.model import load_model

CASES = Path(__file__).parent / "cases"
CLEAN = (-2.0273, 0.5077)
LUX = "Intensity, Lux (LGR S/N: 111, SEN S/N: 111)"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    shutil.copytree(CASES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("edgeopt.output.folder.report", lambda *_: "")  # its charts take most of a run


def edgeopt(line, status=0):
    done = CliRunner().invoke(app, shlex.split(line))
    assert done.exit_code == status, done.output
    return done


def fit(line, status=0):
    """Return what it said, on one line."""
    target = "" if "--target" in line else " --target power"
    return " ".join(edgeopt(f"fit {line}{target} --engine array --nodes 2", status).output.split())


def rows_used():
    return json.loads(Path("out/result.json").read_text())["rows_used"]


def predictions(line):
    return [row.strip('"') for row in edgeopt(f"predict out/model.json {line}").stdout.splitlines()[1:]]


BY_COLUMN = "--set data.missing.ATMP=[999] --set data.missing.WSPD=[99]"
FITS = [
    ("code_999.txt --target WTMP", 30, None, ['999 in "ATMP"', '99 in "WSPD"', "data.missing"]),
    (f"code_999.txt --target WTMP {BY_COLUMN}", 27, None, []),
    (f"code_99_clashes.txt --target WTMP {BY_COLUMN}", 27, None, ['99 in "VIS"']),
    ("ds18b20_85.csv", 30, None, ["data.missing = { temp = [85] }"]),
    ("ds18b20_85.csv --missing 85", 28, (-2.0278, 0.5080), []),
    ("ds18b20_85.csv --set data.valid.temp=[-inf,60]", 28, (-2.0278, 0.5080), []),
    ("ha_wide_unavailable.csv", 28, None, []),
    ("python_none.csv", 28, None, []),
    ("ecowitt_dashes.csv", 27, None, []),
    ("grafana_units.csv", 30, CLEAN, []),
    ("sparse_columns.csv --target outTemp", 28, None, ['nearly empty: "inHumidity", "radiation", "UV"']),
    ("thingspeak_status.csv --target field3", 30, None, ['nearly empty: "status"']),
    ("glued_rows.csv", 28, (-2.0289, 0.5049), ["line 16"]),
    ("garbled_cell.csv", 29, (-2.0267, 0.5075), ["line 22"]),
    ("short_row_trailing_separators.csv --exclude volts", 29, (-2.0267, 0.5075), ["line 22"]),
    ("optional_last_field.csv", 27, None, ["line 14, line 15, line 27"]),
    ("intel_short_rows.txt --target 7", 28, None, ["line 10, line 22"]),
    ("header_two_long.csv --target P1", 30, None, ['no values: "HPM_P1", "HPM_P2"']),
    ("davis_two_line_header.txt --target 'Temp Out'", 30, None, ["Wind Speed"]),
    ("inverter_type_row.csv --target Grid.W", 30, None, []),
    ("inverter_same_names.csv --target Grid.W", 30, None, ["Dc.Volt_2"]),
]


@pytest.mark.parametrize(("line", "rows", "weights", "said"), FITS, ids=[case[0] for case in FITS])
def test_a_file_is_fitted_and_predicted(line, rows, weights, said):
    output = fit(line)
    assert [words for words in said if words not in output] == []
    assert rows_used() == rows
    if weights:
        assert load_model("out/model.json").weights == pytest.approx(weights, abs=1e-4)
    # The model reads the file as the job did, and a damaged line keeps its place.
    predicted = predictions(line.split()[0])
    assert len(predicted) == 30 - ("glued" in line)
    assert sum(map(bool, predicted)) == rows + ("garbled" in line)  # whose target is not needed


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("target_all_99.txt --target WVHT", "never varies, and its one value, 99, looks like a code"),
        ("target_all_99.txt --target WVHT --loss squared", "never varies"),
        ("header_two_short.csv --target P1", "Every row is wider than the header"),
    ],
)
def test_a_file_is_refused(line, said):
    assert said in fit(line, 2)


def test_the_key_that_a_refusal_gives_joins_two_serial_numbers():
    said = fit(f"hobo_serial_a.csv hobo_serial_b.csv --target '{LUX}'", 2)
    rename = re.search(r"data\.rename = (\{.*?\})", said)[1]
    fit(f"hobo_serial_?.csv --target 'Intensity, Lux' --exclude '#' --set 'data.rename={rename}'")
    model = load_model("out/model.json")
    assert (model.format, model.features) == (2, ["Temp, °C", "RH, %"])
    assert model.weights == pytest.approx(CLEAN, abs=1e-4)
    assert np.isfinite(model.predict("hobo_serial_b.csv")).all()


def test_a_name_to_exclude_may_hold_commas():
    fit(f"hobo_serial_a.csv --target '{LUX}' --exclude '#,RH, % (LGR S/N: 111, SEN S/N: 111)'")
    assert load_model("out/model.json").features == ["Temp, °C (LGR S/N: 111, SEN S/N: 111)"]


def test_predict_takes_rules_for_one_file():
    fit("clean.csv")
    assert json.loads(Path("out/model.json").read_text()).keys().isdisjoint({"valid", "rename"})
    assert load_model("out/model.json").format == 1
    Path("new.csv").write_text("T.in,hum\n13.2,85\n85,41.8\n")
    first, second = predictions("new.csv --set data.rename.T.in=temp --set data.missing.temp=85")
    assert (bool(first), second) == (True, "")


def test_units_must_agree_with_the_model_and_within_a_folder():
    fit("grafana_units.csv")
    Path("days").mkdir()
    Path("days/2.csv").write_text(
        Path("grafana_units.csv").read_text().replace("°C", "°F").replace("03-01", "03-02")
    )
    assert "in °C in the model, and in °F" in edgeopt("predict out/model.json days/2.csv", 2).stderr
    shutil.copy("grafana_units.csv", "days/1.csv")
    assert "in °C in days/1.csv, and in °F in days/2.csv" in fit("days", 2)


def test_a_stored_model_keeps_its_rules():
    model = load_model(CASES.parents[1] / "samples" / "model_with_rules.json")
    predicted = model.predict({"Temp (7)": [10, 85, 10], "hum": [85, 50, 101]})
    np.testing.assert_array_equal(predicted, [-2 * 10 + 0.5 * 85 + 50, np.nan, np.nan])
