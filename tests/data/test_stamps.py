"""Timestamps and zones, against pandas."""

import random

import numpy as np
import pandas as pd
import pytest

from edgeopt.data.time.stamps import AmbiguousDatesError, read_stamps
from edgeopt.data.time.zones import time_texts
from edgeopt.errors import InputError

ZONES = ["Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata", "Europe/Dublin"]


def seconds(times):
    times = times if times.tz else times.tz_localize("UTC")
    return ((times - pd.Timestamp(0, tz="UTC")) / pd.Timedelta("1s")).to_numpy()


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y-%m-%d %H:%M:%S.%f",
        "%Y-%m-%d %H:%M:%S,%f",
        "%Y/%-m/%-d %-H:%M",
        "%Y-%m-%d_%H-%M-%S",
        "%Y-%m-%d",
        "%y.%m.%d %H:%M",
        "%d.%m.%y %H:%M",
        "%d.%m.%Y, %H:%M:%S",
        "%d/%m/%Y %H.%M.%S",
        "%m/%d/%y %I:%M:%S %p",
        "%-m/%-d/%Y %-I:%M%p",
        "%d-%b-%y %H:%M",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%B %d, %Y at %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %e %H:%M:%S %Y",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H",
        "%Y%m%d",
        "[%Y-%m-%d %H:%M:%S]",
    ],
)
def test_each_form_reads_as_pandas_reads_it_when_told_the_form(form):
    steps = np.random.default_rng(0).uniform(0, 40_000, 300).cumsum()
    cells = list(pd.to_datetime(1.7e9 + steps, unit="s").strftime(form))
    told = form.replace("%-", "%").replace("%e", "%d")
    np.testing.assert_allclose(
        read_stamps(cells), seconds(pd.to_datetime(cells, format=told)), rtol=0, atol=1e-6
    )


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9])
def test_unix_time_in_any_unit_ignores_the_zone(unit):
    times = np.array([12, *range(1_709_251_200, 1_709_252_200, 100)])
    for cells in (times * float(unit), [str(int(time) * unit) for time in times]):
        np.testing.assert_allclose(read_stamps(cells, "Asia/Tokyo"), times, rtol=0, atol=1e-6)


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("step", ["10min", "1h"])
@pytest.mark.parametrize("way", [1, -1])
def test_local_stamps_pass_through_both_changes_of_summer_time(zone, step, way):
    times = pd.date_range("2024-03-08", "2024-11-05", freq=step, tz="UTC").tz_convert(zone)[::way]
    if zone == "Australia/Lord_Howe" and step == "1h":  # only half an hour repeats, so no stamp does
        times = times[times.month != 4]
    cells = np.datetime_as_string(times.tz_localize(None).to_numpy(), "m").tolist()
    np.testing.assert_array_equal(read_stamps(cells, zone), seconds(times))


def test_an_offset_in_the_stamp_wins_and_is_written_back():
    times = pd.date_range("2024-11-02", periods=60, freq="1h", tz="America/St_Johns")
    cells = [time.isoformat() for time in times]
    np.testing.assert_array_equal(read_stamps(cells, "Asia/Tokyo"), seconds(times))
    assert time_texts(seconds(times), "America/St_Johns") == cells


def test_what_is_no_time_gives_nan():
    cells = [
        "2023-02-29",
        "2024-13-01",
        "2024-03-01 25:00",
        "2024-03-01 10:61",
        "",
        "12:00",
        "2024",
        "1.2.3.4",
    ]
    cells += ["2024-03-31 02:30", "0001-01-01 00:00", "2024-03-01 10:00 x", "2024-03-01\n10:00"]
    times = read_stamps([*["2024-03-01 24:00"] * 3, *cells], "Europe/Berlin")
    assert times[0] == pd.Timestamp("2024-03-02", tz="Europe/Berlin").timestamp()
    assert np.isnan(times[3:]).all()


@pytest.mark.parametrize(
    "cells",
    [
        [f"05/03/2024 {hour}:00" for hour in range(24)],
        [f"{day:02}/03/2024" for day in range(1, 13)],  # twelve days, or twelve months
        ["21.04.08 22:00", "21.04.08 23:00"],
    ],
)
def test_dates_that_could_be_others_are_asked_about(cells):
    with pytest.raises(AmbiguousDatesError, match=r'time\.order to "dmy"'):
        read_stamps(cells)
    expected = [pd.to_datetime(cell, dayfirst=True).timestamp() for cell in cells]
    assert read_stamps(cells, order="dmy").tolist() == expected


def test_one_damaged_stamp_does_not_settle_the_order():
    with pytest.raises(AmbiguousDatesError):
        read_stamps([f"05/03/2024 10:{minute:02}" for minute in range(60)] + ["95/03/2024 11:00"])


@pytest.mark.parametrize("zone", ["Mars/Olympus", "../x", "Europe", "\0"])
def test_an_unknown_zone_is_refused(zone):
    with pytest.raises(InputError, match=r"time\.zone"):
        read_stamps(["2024-03-01"], zone)


def test_damaged_stamps_never_crash_or_disturb_their_neighbours():
    rng = random.Random(1)
    times = pd.date_range("2024-03-13", periods=60, freq="7h", tz="Europe/Berlin")
    for form in ["%Y-%m-%dT%H:%M:%S%z", "%d/%m/%Y %I:%M %p", "%d %b %Y %H:%M", "%Y%m%d%H%M"] * 40:
        cells = list(times.strftime(form))
        at, cut = rng.randrange(60), rng.randrange(12)
        noise = "".join(rng.choices("0123456789:-/. TZ+e\0é٣\n\u202f", k=rng.randrange(4)))
        cells[at] = cells[at][:cut] + noise + cells[at][cut + rng.randrange(9) :]
        read = read_stamps(cells, "Europe/Berlin")
        np.testing.assert_array_equal(np.delete(read, at), np.delete(seconds(times), at))
