"""A forecast from `fit` to `predict`, against pandas and scikit-learn."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from support.recorders import write_recorder
from typer.testing import CliRunner

from edgeopt.cli.app import app
from edgeopt.errors import EdgeoptWarning, InputError
from edgeopt.model import load_model

SAMPLE = Path(__file__).parents[1] / "samples" / "model-2-forecast.json"
ZONE = "Europe/Berlin"


@pytest.fixture(autouse=True)
def log(tmp_path, monkeypatch):
    """Readings every 20 minutes through the end of summer time, with an outage, saved in local time."""
    monkeypatch.chdir(tmp_path)
    rng, times = np.random.default_rng(0), pd.date_range("2024-10-20", periods=900, freq="20min", tz=ZONE)
    temp = 10 + 5 * np.sin(2 * np.pi * times.hour / 24) + rng.normal(size=900)
    frame = pd.DataFrame({"temp": temp, "power": 50 - 2 * np.roll(temp, 6) + rng.normal(size=900)}, times)
    frame = frame.round(2).drop(times[300:320]).rename_axis("stamp")
    save(frame, "log.csv")
    return frame


def save(frame, name, form="%d/%m/%Y %H:%M"):
    frame.tz_localize(None).to_csv(name, date_format=form)


def edgeopt(line, status=0):
    done = CliRunner().invoke(app, line + " --engine array" * line.startswith("fit"))
    assert done.exit_code == status, done.stderr
    return done


def predicted(line):
    return pd.read_csv(io.StringIO(edgeopt(f"predict {line}").stdout))


def features_of(log):
    grid = log.resample("1h").mean()
    angle = 2 * np.pi * grid.index.hour.to_numpy() / 24
    waves = {"sin(hour)": np.sin(angle), "cos(hour)": np.cos(angle)}
    return pd.concat([grid, grid.shift(1).add_suffix("[-1h]")], axis=1).assign(**waves)


def by_the_sample(log):
    return features_of(log) @ [-1.5, 0.25, -0.5, 0.125, 2, -3] + 30


def test_a_fitted_forecast_predicts_as_scikit_learn_does(log):
    keys = "--set 'features.lags=[\"1h\"]' --set 'features.calendar=[\"hour\"]'"
    edgeopt(
        f"fit log.csv --target power --ahead 2h --every 1h --set time.zone={ZONE} --set model.l2=0 {keys}"
    )
    rows = features_of(log)
    train = rows.assign(y=rows["power"].shift(-2)).dropna()
    oracle = LinearRegression().fit(train[rows.columns], train["y"])
    table = predicted("out/model.json log.csv")
    assert list(table) == ["time", "prediction"]
    assert list(table["time"]) == [time.isoformat() for time in rows.index + pd.Timedelta("2h")]
    np.testing.assert_allclose(table["prediction"], rows @ oracle.coef_ + oracle.intercept_, atol=1e-6)
    saved, sample = (json.loads(path.read_text()) for path in (Path("out/model.json"), SAMPLE))
    assert (saved["format"], saved["recipe"]) == (2, sample["recipe"])


def test_every_kind_of_log_gives_the_same_forecast(log):
    model, expected = load_model(SAMPLE), by_the_sample(log)
    Path("days").mkdir()
    for day, rows in log.groupby(log.index.date):
        save(rows, f"days/{day}.csv")
    unix = {"ts": [time.timestamp() for time in log.index], **log.to_dict("list")}
    local = log.tz_localize(None)
    for data in ("log.csv", "days", log, log.reset_index(), local, local.to_records(), log[::-1], unix):
        forecast = model.predict(data)
        np.testing.assert_allclose(forecast, expected)
        np.testing.assert_array_equal(forecast.time, (expected.index + pd.Timedelta("2h")).tz_convert(None))
    assert type(forecast[-1:].sum()) is np.float64
    with pytest.raises(InputError, match="bare array"):
        model.predict(log.to_numpy())


def test_the_newest_rows_are_enough_though_their_dates_are_ambiguous(log):
    save(log[-6:], "tail.csv")  # 01/11/2024: the model knows that the day comes first
    table = predicted(f"{SAMPLE} tail.csv")
    assert table["time"].iloc[-1] == "2024-11-01T12:00:00+01:00"
    assert table["prediction"].iloc[-1] == pytest.approx(by_the_sample(log).iloc[-1])
    assert predicted(f"{SAMPLE} tail.csv --set time.order=mdy")["time"].iloc[-1].startswith("2024-01-11")
    save(log[-2:], "tail.csv")
    assert 'lacks "temp[-1h]", "power[-1h]"' in edgeopt(f"predict {SAMPLE} tail.csv").stderr


def test_python_warns_of_what_it_skipped(log):
    unset = log[:5].set_axis(pd.date_range("1970-01-01", periods=5, freq="1min", tz=ZONE))
    with pytest.warns(EdgeoptWarning, match="not yet set"):
        np.testing.assert_allclose(load_model(SAMPLE).predict(pd.concat([unset, log])), by_the_sample(log))


@pytest.mark.parametrize("keys", ["--every 1h", "--set 'features.lags=[\"1h\"]'"])
@pytest.mark.slow
def test_without_ahead_predicting_needs_no_target(log, keys):
    edgeopt(f"fit log.csv --target power --set time.zone={ZONE} --set model.l2=0 {keys}")
    save(log[["temp"]][::-1], "new.csv")
    rows = (
        log.resample("1h").mean() if "every" in keys else log.assign(lag=log["temp"].shift(freq="1h"))[::-1]
    )
    train = rows.dropna()
    oracle = LinearRegression().fit(train.drop(columns="power"), train["power"])
    table = predicted("out/model.json new.csv")
    assert list(table["time"]) == [time.isoformat() for time in rows.index]
    expected = rows.drop(columns="power") @ oracle.coef_ + oracle.intercept_
    np.testing.assert_allclose(table["prediction"], expected, atol=1e-6)


def test_a_model_that_makes_no_features_of_time_stays_format_1(log):
    edgeopt(f"fit log.csv --target power --last 5d --set time.zone={ZONE}")
    model = load_model("out/model.json")
    assert model.format == 1
    assert model.predict([[10.0]])[0] == pytest.approx(10 * model.weights[0] + model.intercept)
    assert list(predicted("out/model.json log.csv")) == ["time", "prediction"]


@pytest.mark.slow
def test_labels_are_forecast_for_each_group(log):
    states = {"hall": ["off", "on"], "attic": ["on", "off"]}
    rooms = [log.assign(room=room, heater=np.take(own, log.index.hour % 2)) for room, own in states.items()]
    pd.concat(rooms).to_csv("rooms.csv")
    edgeopt("fit rooms.csv --target heater --ahead 1h --set data.split_by=room")
    table = predicted("out/model.json rooms.csv").dropna()
    for room, own in states.items():
        rows = table[table["room"] == room]
        hours = pd.to_datetime(rows["time"]).dt.tz_convert(ZONE).dt.hour
        assert np.mean(rows["prediction"] == np.take(own, hours % 2)) > 0.99  # but for the hour that repeats


@pytest.mark.parametrize(
    "change",
    [
        {"every": 5},
        {"every": "soon"},
        {"lags": "1h"},
        {"calendar": ["moon"]},
        {"window": "1h"},
        {"every": "0s"},
        {"zone": "X"},
    ],
)
def test_a_damaged_recipe_is_refused(change):
    table = json.loads(SAMPLE.read_text())
    Path("model.json").write_text(json.dumps(table | {"recipe": table["recipe"] | change}))
    edgeopt("predict model.json log.csv", 2)


def test_a_forecast_imports_numpy_alone():
    program = (
        "import sys, numpy; before = set(sys.modules); import edgeopt; "
        f"edgeopt.load_model({str(SAMPLE)!r}).predict('log.csv'); "
        "print(*{name.partition('.')[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)"
    )
    names = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert {name for name in names.split() if not name.startswith("_")} <= {"edgeopt", "numpy"}


@pytest.mark.slow
def test_ozone_six_hours_ahead(public_data):
    files = " ".join(map(str, sorted((public_data / "beijing").glob("*.csv"))))
    edgeopt(f"fit {files} --target O3 --ahead 6h --test 365d")
    scores = json.loads(Path("out/result.json").read_text())["scores"]["test"]
    assert scores["rmse"] <= 33
    assert scores["baseline"]["rmse"] == pytest.approx(56.6, abs=0.2)


@pytest.mark.parametrize("keys", ["--every 1h", "--set 'features.lags=[\"90min\"]'"])
@pytest.mark.slow
def test_a_recorders_values_hold_for_its_lags_and_up_to_its_end(keys):
    rng = np.random.default_rng(0)
    temp = pd.Series(rng.normal(size=20).round(3), 7200 * np.arange(20))
    times = np.arange(0, 3600 * 48, 3600)
    power = pd.Series(rng.normal(size=48).round(3), times)
    states = {"sensor.temp": temp.astype(str).items(), "sensor.power": power.astype(str).items()}
    write_recorder("home.db", states)
    edgeopt(f"fit home.db --target sensor.power --set model.l2=0 {keys}")
    rows = np.column_stack([temp.asof(times - lag) for lag in [0, 5400][: 1 + ("lags" in keys)]])
    known = ~np.isnan(rows).any(axis=1)
    oracle = LinearRegression().fit(rows[known], power[known])
    expected = rows @ oracle.coef_ + oracle.intercept_
    np.testing.assert_allclose(predicted("out/model.json home.db")["prediction"], expected, atol=1e-6)
