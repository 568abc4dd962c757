"""The default method, untuned, against scikit-learn and the closed form."""

import csv

import numpy as np
import pytest
import tomli_w
from sklearn.datasets import load_svmlight_file
from support.fleets import assert_right, fleet_of, made_up, pooled_fit, run

from edgeopt.job.files import load_job
from edgeopt.job.prepare import prepare

LOSSES = ["squared", "logistic"]


def libsvm(folder, name):
    rows, targets = load_svmlight_file(str(folder / name))
    return rows.toarray(), targets


def table(folder, pattern, columns, target, delimiter=","):
    records = []
    for path in sorted(folder.glob(pattern)):
        with path.open(newline="") as file:
            cells = [
                [row[column] for column in [*columns, target]]
                for row in csv.reader(file, delimiter=delimiter)
                if not row[0].isalpha()
            ]
        records += [
            [float(cell.replace(",", ".")) for cell in row] for row in cells if not {"", "NA"} & set(row)
        ]
    return np.array(records)


def occupancy(folder, name):
    values = np.loadtxt(folder / name, delimiter=",", skiprows=1, usecols=range(2, 8))
    return values[:, :-1], values[:, -1]


def air_quality(folder, name, missing=None):
    values = table(folder, name, [2, 3, 4, *range(6, 15)], 5, ";")
    values = values[(values != missing).all(axis=1)]
    return values[:, :-1], values[:, -1]


def beijing(folder, name):
    values = table(folder, name, [*range(5), *range(6, 15), 16], 5)
    return values[:, :-1], values[:, -1]


SORTED = {"split": "sorted"}
BENZENE = SORTED | {"target": "C6H6(GT)"}
PUBLIC = [
    ("a1a", "logistic", SORTED, libsvm),
    ("heart_scale", "logistic", SORTED, libsvm),
    ("mushrooms", "logistic", SORTED, libsvm),
    ("housing_scale", "squared", SORTED, libsvm),
    ("occupancy/datatraining.txt", "logistic", SORTED | {"target": "Occupancy"}, occupancy),
    ("AirQualityUCI.csv", "squared", BENZENE, air_quality),
    ("AirQualityUCI.csv", "squared", BENZENE | {"missing": [-200]}, lambda *at: air_quality(*at, -200)),
    ("beijing/*.csv", "squared", {"target": "PM2.5"}, beijing),
]


@pytest.mark.parametrize(("name", "loss", "data", "read"), PUBLIC, ids=[case[0] for case in PUBLIC])
@pytest.mark.slow
def test_public_data_within_300_rounds(public_data, tmp_path, name, loss, data, read):
    rows, targets = read(public_data, name)
    job = tmp_path / "job.toml"
    job.write_text(tomli_w.dumps({"data": data | {"path": str(public_data / name)}, "model": {"loss": loss}}))
    for l2 in (0.01, 0.001):
        outcome = run(prepare(load_job(job, [f"model.l2={l2}", "stop.rounds=300"])))
        assert_right(outcome, pooled_fit(rows, targets, loss, l2), rows.shape[1])


AWKWARD_COLUMNS = {
    "scales": lambda rows: rows * [1e-6, 1, 1e6, 1e12],
    "constant": lambda rows: np.column_stack([rows, np.full(len(rows), 0.1), np.zeros(len(rows))]),
    "duplicated": lambda rows: np.column_stack([rows, rows[:, 0], 3 * rows[:, 1] + 1]),
    "timestamps": lambda rows: rows + np.array([1.7e9, 0, 0, 0]),
    "one rare value": lambda rows: np.column_stack([rows, np.arange(len(rows)) == 7]),
    "wider than long": lambda rows: np.column_stack(
        [rows, np.random.default_rng(1).normal(size=(len(rows), 40))]
    ),
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("change", AWKWARD_COLUMNS.values(), ids=AWKWARD_COLUMNS)
def test_awkward_columns(tmp_path, loss, change):
    rows, targets = made_up(loss)
    rows = change(rows)
    outcome = run(fleet_of(tmp_path, rows, targets, loss, stop={"rounds": 300}))
    assert_right(outcome, pooled_fit(rows, targets, loss), rows.shape[1])
    assert not outcome.x[:, :-1][:, np.ptp(rows, axis=0) == 0].any()


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("cuts", [[], [1], [80], [1, 2, 4, 8, 150, 158, 159]], ids=str)
def test_small_and_unequal_fleets(tmp_path, loss, cuts):
    rows, targets = made_up(loss)
    outcome = run(fleet_of(tmp_path, rows, targets, loss, cuts, stop={"rounds": 300}))
    assert len(outcome.x) == len(cuts) + 1
    assert_right(outcome, pooled_fit(rows, targets, loss), 4)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
def test_with_and_without_intercept_and_standardising(tmp_path, loss, intercept, standardize):
    rows, targets = made_up(loss)
    rows = (rows + 2) * [1e-2, 1, 1e2, 1e4]
    model = {"intercept": intercept, "standardize": standardize}
    outcome = run(fleet_of(tmp_path, rows, targets, loss, model=model))
    assert_right(outcome, pooled_fit(rows, targets, loss, **model), 4)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_the_unit_of_the_target_does_not_matter(tmp_path, scale, offset):
    rows, targets = made_up()
    targets = targets * scale + offset
    assert_right(run(fleet_of(tmp_path, rows, targets, stop={"rounds": 300})), pooled_fit(rows, targets), 4)


@pytest.mark.parametrize("level", [0.0, 21.3])
def test_a_constant_target_gets_zero_weights(tmp_path, level):
    rows, _ = made_up()
    outcome = run(fleet_of(tmp_path, rows, np.full(len(rows), level)))
    assert outcome.status == "converged"
    assert np.allclose(outcome.x, [0, 0, 0, 0, level], rtol=0, atol=1e-9)


@pytest.mark.parametrize("nodes", [1, 8])
def test_without_l2_dependent_columns_get_the_shortest_solution(tmp_path, nodes):
    rows, targets = made_up()
    rows = AWKWARD_COLUMNS["constant"](AWKWARD_COLUMNS["duplicated"](rows))
    outcome = run(fleet_of(tmp_path, rows, targets, model={"l2": 0}, network={"nodes": nodes}))
    assert_right(outcome, pooled_fit(rows, targets, l2=0), 8)


@pytest.mark.parametrize("topology", ["line", "star", "grid", "complete", "regular", "geometric"])
def test_every_topology(tmp_path, topology):
    rows, targets = made_up("logistic")
    outcome = run(fleet_of(tmp_path, rows, targets, "logistic", network={"nodes": 11, "topology": topology}))
    assert_right(outcome, pooled_fit(rows, targets, "logistic"), 4)


UNEVEN = {"n0": 0.7, "n1": 0.7, "n2": 0.7, "default": 0.05}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(
    "faults", [{"message_loss": 0.3}, {"link_failure": 0.5}, {"message_loss": UNEVEN}], ids=str
)
def test_a_bad_network_gives_the_same_model(tmp_path, loss, faults):
    rows, targets = made_up(loss)
    outcome = run(fleet_of(tmp_path, rows, targets, loss, faults=faults))
    assert_right(outcome, pooled_fit(rows, targets, loss), 4)
    assert outcome.count("messages_lost").any() == ("message_loss" in faults)
