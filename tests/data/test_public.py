"""The public data sets as published, against readers that are told each file's layout."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_svmlight_file

from edgeopt.data import ReadOptions, read_features, read_training


def joined(table):
    return np.column_stack([table.rows, table.targets])


@pytest.mark.parametrize("name", ["a1a", "a1a.t", "heart_scale", "mushrooms", "housing_scale"])
def test_libsvm(public_data, name):
    rows, targets = load_svmlight_file(str(public_data / name))
    (table,) = read_training([public_data / name], ReadOptions()).tables
    assert_array_equal(joined(table), np.column_stack([rows.toarray(), targets]))


def test_a_test_set_wider_than_its_training_set(public_data):
    features = read_training([public_data / "a1a"], ReadOptions()).features
    rows, _ = load_svmlight_file(str(public_data / "a1a.t"))
    assert_array_equal(read_features(public_data / "a1a.t", features), rows.toarray()[:, :119])


def test_occupancy(public_data):
    data = read_training(sorted(public_data.glob("occupancy/*.txt")), ReadOptions("Occupancy", labels=True))
    assert data.features == ["Temperature", "Humidity", "Light", "CO2", "HumidityRatio"]
    assert (data.classes, list(data.left_out), data.warnings) == ([0, 1], ["date"], [])
    for table in data.tables:
        expected = np.loadtxt(table.path, delimiter=",", skiprows=1, usecols=range(2, 8))
        assert_array_equal(joined(table), expected)


def test_air_quality(public_data):
    path = public_data / "AirQualityUCI.csv"
    assert "-200" in read_training([path], ReadOptions("C6H6(GT)")).warnings[0]
    data = read_training([path], ReadOptions("C6H6(GT)", exclude=["NMHC(GT)"], missing=[-200]))
    rows = [row for row in csv.DictReader(path.read_text().splitlines(), delimiter=";") if row["Date"]]
    values = np.array(
        [[float(row[n].replace(",", ".")) for n in [*data.features, "C6H6(GT)"]] for row in rows]
    )
    expected = values[(values != -200).all(axis=1)]
    assert_array_equal(joined(data.tables[0]), expected)
    assert (len(data.features), data.tables[0].skipped) == (11, 9357 - len(expected))


@pytest.mark.slow
def test_beijing(public_data):
    data = read_training(sorted(public_data.glob("beijing/*.csv")), ReadOptions("PM2.5"))
    assert list(data.left_out) == ["wd", "station"]
    assert [len(table.rows) + table.skipped for table in data.tables] == [35064] * 6
    assert ['"No" looks like a row counter' in warning for warning in data.warnings] == [True]
    rows = csv.DictReader(data.tables[0].path.read_text().splitlines())
    cells = [[row[name] for name in [*data.features, "PM2.5"]] for row in rows]
    assert_array_equal(joined(data.tables[0]), [list(map(float, row)) for row in cells if "NA" not in row])


@pytest.mark.parametrize(
    ("name", "target", "layout"),
    [("winequality-red.csv", "quality", {"delimiter": ";", "skiprows": 1}), ("mote_locs.txt", "3", {})],
)
def test_plain_tables(public_data, name, target, layout):
    (table,) = read_training([public_data / name], ReadOptions(target)).tables
    assert_array_equal(joined(table), np.loadtxt(public_data / name, **layout))
