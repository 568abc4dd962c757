"""From a log to rows: the grid, lags, calendar, `ahead` and the automatic choices, against pandas."""

import json
import tracemalloc
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest

from edgeopt.data import ReadOptions, read_training
from edgeopt.data.dataset import TimeOptions
from edgeopt.data.in_memory import read_memory
from edgeopt.data.readings import Readings, Series
from edgeopt.data.source import Source
from edgeopt.data.time.apply import apply_recipe
from edgeopt.data.time.choose import Measures, choices, choose
from edgeopt.data.time.recipe import Recipe
from edgeopt.errors import InputError

HOUR, DAY = 3600, 86_400


def seconds(times):
    times = pd.DatetimeIndex(times)
    return ((times - pd.Timestamp(0, tz=times.tz)) / pd.Timedelta("1s")).to_numpy()


def log(rows=400, step="1h", start="2024-03-13", seed=0, **more):
    rng = np.random.default_rng(seed)
    columns = {"temp": rng.normal(size=rows).round(3), "power": rng.normal(size=rows).round(3)}
    return pd.DataFrame({"time": pd.date_range(start, periods=rows, freq=step), **columns, **more})


def uneven(seed, rows=1500, start="2024-10-20"):
    """Readings at random times, with missing cells and two outages."""
    rng, frame = np.random.default_rng(seed), log(rows, seed=seed)
    steps = rng.integers(1, 2000, rows) + 30_000 * np.isin(np.arange(rows), [300, 900])
    frame["time"] = pd.Timestamp(start, tz="UTC") + pd.to_timedelta(steps.cumsum(), unit="s")
    frame.loc[rng.random(rows) < 0.05, "temp"] = np.nan
    return frame


def read(frame, target="power", options=None, **time):
    return read_memory(frame, None, ReadOptions(target, **(options or {}), time=TimeOptions(**time)))


def read_csv(tmp_path, frame, **time):
    frame.to_csv(tmp_path / "log.csv", index=False)
    return read_training([tmp_path / "log.csv"], ReadOptions("power", time=TimeOptions(**time)))


def assert_rows(dataset, expected, targets):
    expected = expected.assign(target=targets).dropna()
    (table,) = dataset.tables
    assert sorted(dataset.features) == sorted(expected.columns[:-1])
    np.testing.assert_array_equal(table.times, seconds(expected.index))
    np.testing.assert_allclose(table.rows, expected[dataset.features], atol=1e-11)
    np.testing.assert_allclose(table.targets, expected["target"], atol=1e-11)


@pytest.mark.parametrize("zone", ["UTC", "Europe/Berlin", "Asia/Kolkata"])
@pytest.mark.parametrize("seed", range(2))
def test_a_forecast_has_the_rows_that_pandas_makes(zone, seed):
    frame = uneven(seed)
    shuffled = pd.concat([frame, frame[100:140]]).sample(frac=1, random_state=seed)
    dataset = read(
        shuffled, zone=zone, every=HOUR, ahead=6 * HOUR, lags=[HOUR, DAY], calendar=["hour", "weekday"]
    )
    grid = frame.set_index("time").tz_convert(zone).resample("1h").mean()
    hours = grid.index.hour.to_numpy()
    angles = {
        "hour": 2 * np.pi * hours / 24,
        "weekday": 2 * np.pi * (grid.index.day_of_week.to_numpy() + hours / 24) / 7,
    }
    expected = pd.concat(
        [grid, grid.shift(1).add_suffix("[-1h]"), grid.shift(24).add_suffix("[-1d]")], axis=1
    )
    expected = expected.assign(
        **{f"{f.__name__}({k})": f(a) for k, a in angles.items() for f in (np.sin, np.cos)}
    )
    assert_rows(dataset, expected.tz_convert("UTC"), grid["power"].shift(-6).tz_convert("UTC"))
    table = dataset.tables[0]
    np.testing.assert_array_equal(table.baseline, table.rows[:, dataset.features.index("power")])


@pytest.mark.parametrize("start", ["2024-03-22", "2024-10-20"])
@pytest.mark.parametrize(("every", "rule"), [(DAY, "1D"), (7 * DAY, "W-MON"), (6 * HOUR, "6h")])
def test_long_intervals_follow_the_clock_through_summer_time(start, every, rule):
    frame = uneven(3, start=start)
    local = frame.set_index("time").tz_convert("Europe/Berlin").tz_localize(None)
    grid = (
        local.resample(rule, closed="left", label="left")
        .mean()
        .tz_localize("Europe/Berlin")
        .tz_convert("UTC")
    )
    assert_rows(read(frame, zone="Europe/Berlin", every=every), grid[["temp"]], grid["power"])


def test_the_season_follows_the_year():
    dataset = read(log(1500, "1D"), every=DAY, calendar=["season"])
    days = pd.to_datetime(dataset.tables[0].times, unit="s").day_of_year.to_numpy() - 1
    np.testing.assert_allclose(dataset.tables[0].rows[:, 2], np.cos(2 * np.pi * days / 365.25), atol=0.02)


def test_an_empty_interval_holds_the_last_reading_for_a_while():
    frame = uneven(4).set_index("time")
    grid = frame.resample("10min").mean()
    for name in grid:
        last = frame[name].dropna().reindex(grid.index, method="ffill", tolerance=pd.Timedelta("20min"))
        grid[name] = grid[name].fillna(last)
    assert_rows(read(frame, every=600, hold=1200), grid[["temp"]], grid["power"])


def test_in_a_log_of_changes_a_value_holds_until_it_is_gone(tmp_path):
    changes = Series(np.array([10.0, 20, 190, 400, 610]), np.array([1, 3, np.nan, 5, 6]), logs_changes=True)
    readings = Readings(Source(tmp_path), {"a": changes})
    nan = np.nan
    for hold, expected in ((None, [2, 3, nan, nan, 5, 5, 6]), (90, [2, 3, nan, nan, 5, nan, 6])):
        values = apply_recipe(Recipe(every=100, hold=hold), readings, ["a"]).columns["a"]
        np.testing.assert_array_equal(values, expected)


def test_without_a_grid_a_lag_goes_by_time_and_not_by_row():
    frame = log().drop(index=[50, 51, 200]).set_index("time")
    expected = frame[["temp"]].assign(**{"temp[-2h]": frame["temp"].shift(freq="2h")})
    assert_rows(read(frame, lags=[2 * HOUR]), expected, frame["power"])
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(0, 20, len(frame)), unit="s")
    jittered = read(frame.set_axis(frame.index + jitter), lags=[2 * HOUR]).tables[0]
    np.testing.assert_array_equal(jittered.rows, expected.dropna())


@pytest.mark.parametrize("labels", [["off", "on"], [0, 1], [3, 5, 9]])
def test_a_label_is_the_intervals_last_and_becomes_a_category(labels):
    frame = (
        uneven(5).assign(state=np.random.default_rng(0).choice(labels, 1500)).drop(columns=["temp", "power"])
    )
    options = {"labels": True if len(labels) > 2 else None}
    dataset = read(frame, "state", options, every=HOUR, ahead=2 * HOUR, lags=[])
    last = frame.set_index("time")["state"].resample("1h").last()
    expected = pd.DataFrame(
        {f"state={label}": (last == label).where(last.notna()) for label in labels}
    ).astype(float)
    assert dataset.classes == labels
    assert_rows(dataset, expected, last.shift(-2).map({label: at for at, label in enumerate(labels)}))
    np.testing.assert_array_equal(dataset.tables[0].baseline, dataset.tables[0].rows.argmax(axis=1))


def test_each_group_of_split_by_is_a_log_of_its_own():
    rooms = {name: log(seed=seed, room=name) for seed, name in enumerate(["hall", "attic"])}
    keys = {"every": HOUR, "ahead": HOUR, "lags": [HOUR]}
    both = pd.concat(rooms.values()).sort_values("time")
    (table,) = read(both, options={"split_by": "room"}, **keys).tables
    for name, frame in rooms.items():
        own = np.array(table.groups) == name
        np.testing.assert_array_equal(table.rows[own][:, 2:], frame[["temp", "power"]][:-2])
        np.testing.assert_array_equal(table.targets[own], frame["power"][2:])
    assert "data.split_by" in read(both, **keys).warnings[0]


@pytest.mark.parametrize("seed", range(12))
def test_changing_the_future_changes_no_earlier_features(seed, tmp_path):
    rng = np.random.default_rng(seed)
    every = [None, 600, HOUR, 1.5 * HOUR, DAY, 420][seed % 6]
    step = every or 1000
    recipe = Recipe(
        "America/New_York", every, rng.choice([None, 3 * step]), every, [step, 3 * step], ["hour"]
    )
    times = 1_730_000_000.0 + rng.integers(0, 2000, 1500).cumsum()  # through the end of summer time

    def frame_of(values, count=1500):
        series = {
            "a": Series(times[:count], values[0, :count]),
            "b": Series(times[:count], values[1, :count], logs_changes=True),
            "c": Series(times[:count], values[2, :count], list("xyz")),
        }
        return apply_recipe(recipe, Readings(Source(tmp_path), series), ["a", "b"], "a")

    values = np.where(rng.random((3, 1500)) < 0.2, np.nan, rng.integers(0, 3, (3, 1500)))
    before = frame_of(values)
    for row in rng.integers(5, len(before.times) - 1, 10):
        future = times >= before.times[row]
        changed = np.where(future, rng.integers(0, 3, (3, 1500)), values)
        for after in (frame_of(changed), frame_of(values, np.count_nonzero(~future)))[: 2 if every else 1]:
            past = min(np.count_nonzero(before.times < before.times[row]), len(after.times))
            for name, column in before.columns.items():
                np.testing.assert_array_equal(after.columns[name][:past], column[:past])


LAYOUTS = {
    "a date and a time": {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"},
    "the time first": {"Uhrzeit": "%H:%M", "Datum": "%d.%m.%Y"},
    "the half of the day apart": {"d": "%m/%d/%y", "t": "%I:%M", "half": "%p"},
    "parts": {"year": "%Y", "month": "%-m", "day": "%-d", "hour": "%-H", "minute": "%M"},
    "a buoy's parts": {"#YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"},
    "a month's name": {"Year": "%Y", "Month": "%b", "Day": "%d", "Hour": "%H%M"},
    "the day of the year": {"year": "%Y", "DOY": "%j", "hour": "%H%M"},
    "a date and its parts": {"dteday": "%Y-%m-%d", "hr": "%-H", "min": "%M"},
    "digits": {"MESS_DATUM": "%Y%m%d%H%M"},
    "digits apart": {"date": "%Y%m%d", "time": "%H%M%S"},
    "a bare date beside a stamp": {"day": "%Y-%m-%d", "seen": "%Y-%m-%dT%H:%M"},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_time_is_found_and_is_no_feature_nor_is_a_counter(layout, tmp_path):
    frame = log(200, "30min")
    stamps = pd.DataFrame({name: frame["time"].dt.strftime(form) for name, form in LAYOUTS[layout].items()})
    table = pd.concat([pd.DataFrame({"No": range(200)}), stamps, frame[["temp", "power"]]], axis=1)
    frame = frame.set_index("time")
    assert_rows(read_csv(tmp_path, table, every=1800), frame[["temp"]], frame["power"])
    assert_rows(read_csv(tmp_path, table[::-1], every=1800), frame[["temp"]], frame["power"])


def test_named_columns_and_codes_for_gaps_do_not_disturb_the_time():
    frame = log(100)
    parts = {
        name: getattr(frame["time"].dt, part)
        for name, part in zip("abcd", ["year", "month", "day", "hour"], strict=True)
    }
    table = frame.assign(**parts).drop(columns="time")
    dataset = read(table, options={"features": ["temp"], "missing": [0, 3]}, column=list("abcd"), every=HOUR)
    np.testing.assert_array_equal(dataset.tables[0].times, seconds(frame["time"]))


def test_one_files_dates_settle_anothers(tmp_path):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, rows in zip(paths, (20, 400), strict=True):
        log(rows, start="2024-03-05").to_csv(path, index=False, date_format="%d/%m/%Y %H:%M")
    options = ReadOptions("power", time=TimeOptions(every=HOUR))
    assert read_training(paths, options).tables[0].times[0] == pd.Timestamp("2024-03-05").timestamp()
    with pytest.raises(InputError, match=r'a\.csv, column "time": "05/03/2024 00:00".*time\.order'):
        read_training(paths[:1], options)


@pytest.mark.parametrize(
    ("stamps", "said"),
    [
        (pd.date_range("1970-01-01 00:00:20", periods=6, freq="1min"), "not yet set"),
        (pd.date_range("2000-01-01", periods=6, freq="1min"), "not yet set"),
        ([pd.Timestamp("2165-01-01")], "years away"),
        ([pd.Timestamp("2024-03-13 03:19")] * 6, "stands still"),
        (pd.date_range("2024-03-13 03:17:30", periods=6, freq="1min"), "after a restart"),
    ],
)
def test_rows_from_a_wrong_clock_are_skipped(stamps, said, tmp_path):
    frame = log(600, "1min").drop(index=range(200, 300))
    wrong = log(len(stamps), seed=1).assign(time=stamps)
    dataset = read_csv(tmp_path, pd.concat([frame[:200], wrong, frame[200:]]), every=60)
    frame = frame.set_index("time")
    assert_rows(dataset, frame[["temp"]], frame["power"])
    (warning,) = dataset.warnings
    assert said in warning


def test_late_rows_and_coarse_stamps_are_kept(tmp_path):
    frame = log(600, "1min").drop(index=range(200, 300))
    late = pd.concat([frame.drop(index=[190, 191])[:198], frame.loc[[190, 191]], frame[200:]])
    assert len(read_csv(tmp_path, late, every=60).tables[0].times) == 500
    coarse = (
        log(600, "10s").round({"temp": 0, "power": 0}).assign(time=lambda own: own["time"].dt.floor("1min"))
    )
    means = coarse.groupby("time").mean()
    assert_rows(read_csv(tmp_path, coarse, every=60), means[["temp"]], means["power"])


def test_local_time_with_no_zone_gets_a_warning(tmp_path):
    frame = log(200, "10min", pd.Timestamp("2024-10-26 12:00", tz="Europe/Berlin"))
    frame["time"] = frame["time"].dt.tz_localize(None)
    assert "time.zone" in read_csv(tmp_path, frame, every=HOUR).warnings[0]
    assert not read_csv(tmp_path, frame, every=HOUR, zone="Europe/Berlin").warnings


def test_a_few_unreadable_stamps_are_skipped_and_many_refused(tmp_path):
    frame = log(100).astype({"time": str})
    frame.loc[10, "time"] = "2024-03-1"[:6]
    assert (
        'line 12, column "time": "2024-0" is not a time' in read_csv(tmp_path, frame, every=HOUR).warnings[0]
    )
    frame.loc[60:70, "time"] = "soon"
    with pytest.raises(InputError, match="12 of 100 rows"):
        read_csv(tmp_path, frame, every=HOUR)


@pytest.mark.parametrize(
    ("frame", "time", "said"),
    [
        (log(700, "30D", "1970-01-01"), {"every": 1}, "from 1970-01-01T00:00:00Z .* limit of 5,000,000"),
        (log(), {"every": 1, "lags": list(range(1, 200))}, "for 201 columns and lags"),
        (log(), {"every": 1, "lags": list(range(1, 300))}, "299 lags are more than the limit"),
        (log(), {"every": 0}, "at least"),
        (log(), {"lags": [0]}, "a lag of 0"),
        (log(), {"every": HOUR, "ahead": 5400}, "not a whole number of intervals"),
        (log(), {"every": HOUR, "lags": [900 * DAY]}, r'no usable rows: "temp\[-900d\]"'),
        (log(), {"ahead": 900 * DAY}, "span less than"),
        (log(), {"ahead": 600}, "read about every 1h"),
        (log(1), {"ahead": HOUR}, "span less than"),
        (log().drop(columns="time"), {"ahead": HOUR}, "no column looks like a time"),
        (log().assign(**{"temp[-1h]": 1}), {"lags": [HOUR]}, "both be named"),
    ],
)
def test_what_cannot_be_done_is_refused_before_memory_is_taken(frame, time, said):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=said):
            read(frame, **time)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("rows", "step", "ahead", "every", "lags", "calendar", "test"),
    [
        (20_000, "1h", 6 * HOUR, "1h", ["1h", "2h", "18h"], ["hour", "weekday", "season"], "166d"),
        (15_000, "1min", HOUR, "10min", ["10min", "20min"], ["hour"], "2d"),
        (500, "1D", DAY, "1d", ["1d", "2d", "6d"], ["weekday"], "98d"),
        (600, "1s", 10, "1s", ["1s", "2s"], [], "117s"),
        (300, "301s", HOUR, "5min", ["5min", "10min"], [], "4h"),
        (30, "1h", HOUR, "1h", [], [], "5h"),
    ],
)
def test_the_choices_suit_the_log(rows, step, ahead, every, lags, calendar, test):
    dataset = read(log(rows, step), ahead=ahead)
    asked = TimeOptions(ahead=ahead)
    assert list(choices(asked, dataset.time).values()) == [every, lags, calendar, test]
    sent = json.dumps(asdict(dataset.tables[0].measures))
    assert choices(asked, choose(asked, [Measures(**json.loads(sent))])) == choices(asked, dataset.time)


def test_no_lag_is_chosen_that_the_log_cannot_afford():
    every_other_day = log(3000).loc[lambda own: own.index // 24 % 2 == 0]
    assert read(every_other_day, ahead=4 * HOUR).recipe.lags == [HOUR, 2 * HOUR]
    rng = np.random.default_rng(0)
    wide = log(1000, **{f"c{n}": rng.normal(size=1000) for n in range(40)})
    assert read(wide, ahead=HOUR).recipe.lags == [HOUR]


def test_a_slower_series_sets_the_interval_or_is_left_out():
    frame = log(3000, "1min")
    frame.loc[frame.index % 30 > 0, "temp"] = np.nan
    assert read(frame, ahead=HOUR).recipe.every == 1800
    dataset = read(frame, ahead=600)
    assert "temp" in dataset.left_out
    assert "time.hold" in dataset.warnings[0]


def test_a_dead_sensor_and_many_small_gaps_do_not_stop_a_forecast():
    rng = np.random.default_rng(0)
    patchy = {f"c{n}": np.where(rng.random(1000) < 0.2, np.nan, rng.normal(size=1000)) for n in range(40)}
    dataset = read(log(1000, dead=np.where(np.arange(1000) < 800, 1.5, np.nan), **patchy), ahead=HOUR)
    assert "newest" in dataset.left_out["dead"]
    assert "temp" in dataset.features
    assert len(dataset.tables[0].times) > 200


def test_readings_at_random_times_fill_most_intervals():
    steps = np.random.default_rng(0).exponential(900, 3000).cumsum().round()
    dataset = read(log(3000).assign(time=1.7e9 + steps), ahead=HOUR)
    assert dataset.recipe.every == 1800
    assert not dataset.warnings


def test_a_spreadsheets_count_of_days_is_a_date(tmp_path):
    frame = log(100, "10min").set_index("time")
    days = (frame.index - pd.Timestamp("1899-12-30")) / pd.Timedelta("1D")
    assert_rows(
        read_csv(tmp_path, frame.assign(Date=np.round(days, 6)), every=600), frame[["temp"]], frame["power"]
    )
    apart = frame.assign(Date=np.floor(days).astype(int), Time=frame.index.strftime("%H:%M"))
    assert_rows(read_csv(tmp_path, apart, every=600), frame[["temp"]], frame["power"])
