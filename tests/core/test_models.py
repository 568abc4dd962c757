"""Every model with the default method and no tuning, on nodes whose rows are unlike, against other solvers."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from sklearn.datasets import load_breast_cancer, load_diabetes, load_iris, load_svmlight_file, load_wine
from sklearn.linear_model import ElasticNet, Ridge
from sklearn.svm import SVC
from support.fleets import distance, made_up, standardised
from support.optima import optimum
from support.oracles import logistic_regression
from support.processes import read_json

import edgeopt
from edgeopt import InputError, Job
from edgeopt.api.jobs import opened
from edgeopt.api.sources import prepare_from

L2 = 0.001


def fit(rows, targets, engine="array", sections=(), **model):
    job = Job(data={"split": "sorted"}, model=model).but(**dict(sections))
    result = edgeopt.run(job, rows, targets, engine=engine)
    assert result.converged, result.message
    weights = np.array(result.model.weights)
    return weights * rows.std(axis=0), result.model.intercept + weights @ rows.mean(axis=0)


def newton(count, **keys):
    return logistic_regression(L2, count, solver="newton-cholesky", tol=1e-12, **keys)


@pytest.mark.parametrize(("l1", "l2"), [(2.0, 0), (0.3, 0.1), (100.0, 0)])
def test_lasso_and_elastic_net_have_exact_zeros(l1, l2):
    rows, targets = load_diabetes(return_X_y=True)
    weights, intercept = fit(rows, targets, loss="squared", l1=l1, l2=l2)
    oracle = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-13, max_iter=10**5).fit(
        standardised(rows), targets
    )
    assert ((weights == 0) == (oracle.coef_ == 0)).all()
    assert np.append(weights, intercept) == pytest.approx(
        np.append(oracle.coef_, oracle.intercept_), rel=1e-5
    )


def test_logistic_with_l1():
    rows, labels = made_up("logistic", features=8)
    weights, _ = fit(rows, labels, loss="logistic", l1=0.03, l2=0)
    oracle = logistic_regression(0.03, len(rows), l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**5)
    (theirs,) = oracle.fit(standardised(rows), labels).coef_
    assert distance(weights, theirs) < 1e-5 and ((weights == 0) == (theirs == 0)).all() and not weights.all()


@pytest.mark.parametrize(("load", "engine"), [(load_wine, "array"), (load_iris, "array"), (load_iris, "sim")])
def test_softmax(load, engine):
    rows, labels = load(return_X_y=True)
    weights, intercepts = fit(rows, labels, engine, {"network": {"nodes": 4}}, loss="softmax")
    oracle = newton(len(rows)).fit(standardised(rows), labels)
    assert distance(weights.ravel(), oracle.coef_.ravel()) < 1e-5
    assert intercepts == pytest.approx(oracle.intercept_ - oracle.intercept_.mean(), abs=1e-4)


@pytest.mark.parametrize("loss", ["huber", "fair"])
@pytest.mark.parametrize("scale", [1, 1000])
def test_robust_losses_whatever_the_targets_unit(loss, scale):
    rows, targets = made_up()
    targets[::15] += 50
    weights, _ = fit(rows, scale * targets, loss=loss, l2=L2 / scale)
    assert distance(weights, optimum(rows, scale * targets, loss, L2 / scale)[:-1]) < 1e-5


@pytest.mark.parametrize("loss", ["squared", "logistic", "huber"])
@pytest.mark.parametrize("bound", [{"ball": 0.5}, {"box": [-0.1, 0.4]}], ids=["ball", "box"])
def test_bounds(loss, bound):
    rows, targets = made_up(loss)
    weights, _ = fit(rows, targets, loss=loss, **bound)
    assert distance(weights, optimum(rows, targets, loss, **bound)[:-1]) < 1e-5


@pytest.mark.parametrize(
    ("data", "sections"),
    [
        (made_up("hinge"), {}),
        (made_up("hinge"), {"faults": {"message_loss": 0.2}}),
        pytest.param(load_breast_cancer(return_X_y=True), {}, marks=pytest.mark.slow),
        pytest.param(
            load_breast_cancer(return_X_y=True),
            {"network": {"nodes": 32}, "stop": {"rounds": 4000}},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_hinge(data, sections):
    rows, signs = standardised(data[0]), np.where(data[1] > 0, 1, -1)
    oracle = SVC(kernel="linear", C=1 / (L2 * len(rows)), tol=1e-9).fit(rows, signs)
    ours, theirs = (
        np.maximum(1 - signs * (rows @ weights + intercept), 0).mean() + L2 / 2 * weights @ weights
        for weights, intercept in (
            fit(*data, sections=sections, loss="hinge"),
            (oracle.coef_[0], oracle.intercept_),
        )
    )
    assert ours == pytest.approx(theirs, rel=2e-5)


@pytest.mark.slow
def test_hinge_on_labels_that_a_plane_separates(public_data):
    """The oracle's dual objective is exact where its primal one still feels its tolerance."""
    sparse, labels = load_svmlight_file(public_data / "mushrooms")
    rows, signs = sparse.toarray()[::8], np.where(labels[::8] == 2, 1, -1)
    weights, intercept = fit(rows, signs, loss="hinge")
    rows = standardised(rows)
    oracle = SVC(kernel="linear", C=1 / (L2 * len(rows)), tol=1e-7).fit(rows, signs)
    least = L2 * (np.abs(oracle.dual_coef_).sum() - (oracle.coef_**2).sum() / 2)
    ours = np.maximum(1 - signs * (rows @ weights + intercept), 0).mean() + L2 / 2 * weights @ weights
    assert ours == pytest.approx(least, rel=2e-5)


def test_hinge_with_l1_has_the_zeros_of_a_linear_programme():
    random = np.random.default_rng(0)
    rows = standardised(random.normal(size=(200, 12)))
    signs = np.sign(rows[:, :3] @ [1, -2, 1] + random.normal(size=200))
    margins = signs[:, None] * np.column_stack([rows, -rows, np.ones(200), -np.ones(200)])
    costs = np.concatenate([np.full(24, 0.04), [0, 0], np.full(200, 1 / 200)])
    best = linprog(costs, -np.hstack([margins, np.eye(200)]), -np.ones(200)).x
    weights, _ = fit(rows, signs, loss="hinge", l1=0.04, l2=0)
    assert (weights == 0).tolist() == (best[:12] == best[12:24]).tolist() and (weights == 0).any()


def test_hinge_needs_a_penalty():
    with pytest.raises(InputError, match=r"model\.l2"):
        fit(*made_up("hinge"), loss="hinge", l2=0)


@pytest.mark.parametrize("weight", ["balanced", {"fault": 7}])
def test_class_weights(weight):
    rows, targets = made_up()
    labels = np.where(targets > np.quantile(targets, 0.9), "fault", "calm")
    weights, intercept = fit(rows, labels, loss="logistic", class_weight=weight)
    oracle = newton(len(rows), class_weight=weight).fit(standardised(rows), labels)
    assert distance(np.append(weights, intercept), np.append(oracle.coef_, oracle.intercept_)) < 1e-5


def rooms():
    rows, targets = made_up()
    room = np.array(["attic", "hall", "shed"])[np.arange(160) // 60]
    return pd.DataFrame({"a": rows[:, 0], "room": room, "y": targets + 3 * (room == "hall")})


def assert_fit_of_rooms(model):
    table = rooms()
    coded = pd.get_dummies(table.drop(columns="y"), prefix_sep="=").astype(float)
    scaled = standardised(coded.to_numpy())
    assert model.features == list(coded)
    assert model.predict(table) == pytest.approx(
        Ridge(L2 * 160).fit(scaled, table.y).predict(scaled), abs=1e-5
    )
    assert np.isnan(model.predict({"room": ["cellar", "hall"], "a": [0, 0]})).tolist() == [True, False]


def test_categories():
    job = Job(data={"target": "y", "categorical": ["room"]}, model={"loss": "squared"})
    assert_fit_of_rooms(edgeopt.run(job, rooms()).model)


@pytest.mark.slow
def test_real_nodes_agree_on_levels_that_only_some_have(site):
    for number, name in enumerate(site.names):
        rooms()[40 * (3 - number) :][:40].to_csv(site.folder / f"{name}.csv", index=False)
    site.start_all()
    site.submit(period_s=0, data={"target": "y", "categorical": ["room"]})
    assert site.finish()["status"] == "converged"
    assert_fit_of_rooms(edgeopt.load_model(site.folder / "out/model.json"))
    assert read_json(site.folder / "n1/model.json")["categories"] == {"room": ["attic", "hall", "shed"]}


@pytest.mark.parametrize("engine", ["array", "sim"])
def test_the_holdout_sets_the_fleet_beside_each_node_alone(engine):
    job, data = (
        Job(data={"holdout": 0.25}, model={"loss": "squared"}, network={"nodes": 4}),
        made_up(count=64),
    )
    with opened(job) as file:
        fleet = prepare_from(file, *data, None)

    def squares(shards, kept_out):
        rows, targets = np.vstack([s.rows for s in shards]), np.concatenate([s.targets for s in shards])
        oracle = Ridge(L2 * len(rows)).fit(standardised(rows), targets)
        return (
            oracle.predict((kept_out.rows - rows.mean(axis=0)) / rows.std(axis=0)) - kept_out.targets
        ) ** 2

    together = np.array([squares(fleet.own, out) for out in fleet.kept_out])
    alone = np.array([squares([own], out) for own, out in zip(fleet.own, fleet.kept_out, strict=True)])
    assert sorted(np.concatenate([s.targets for s in fleet.own + fleet.kept_out])) == sorted(data[1])
    details = edgeopt.run(job, *data, engine=engine).details
    found = details["holdout"]
    assert (details["rows_used"], found["rows"], found["metric"]) == (48, 16, "RMSE")
    for key, errors in (("fleet", together), ("alone", alone)):
        assert found[key] == pytest.approx(errors.mean() ** 0.5, rel=1e-5)
        assert [own[key] for own in found["nodes"].values()] == pytest.approx(
            errors.mean(axis=1) ** 0.5, rel=1e-5
        )


def test_a_node_with_one_label_answers_with_that_one():
    rows, labels = made_up("logistic")
    job = Job(data={"holdout": 0.2, "split": "sorted"}, model={"loss": "logistic"})
    found = edgeopt.run(job, rows, labels).details["holdout"]
    assert found["metric"] == "error rate" and 0 < found["fleet"] < 0.4 and found["nodes"]["n0"]["alone"] == 0


def test_huber_beside_a_large_intercept():
    rows, targets = load_diabetes(return_X_y=True)
    weights, intercept = fit(rows, targets / 100 + 101_325, loss="huber")
    assert distance(np.append(weights, intercept - 101_325), optimum(rows, targets / 100, "huber")) < 1e-5


def test_a_small_holdout_keeps_a_row_of_each_node_out():
    result = edgeopt.run(Job(data={"holdout": 0.01}, model={"loss": "squared"}), *made_up())
    assert result.details["holdout"]["rows"] == 8


def test_a_job_of_format_1_keeps_a_sparse_column_that_leaves_enough_rows():
    rows, targets = made_up()
    rows[24:, 2] = np.nan
    with pytest.warns(edgeopt.EdgeoptWarning):
        old, new = (edgeopt.run(Job(format=n, model={"loss": "squared"}), rows, targets) for n in (1, 2))
    assert (old.model.features, old.details["rows_used"]) == (["1", "2", "3", "4"], 24)
    assert (new.model.features, new.details["rows_used"]) == (["1", "2", "4"], 160)


def test_a_column_that_empties_the_table_is_named():
    rows, targets = made_up()
    rows[1:, 2] = np.nan
    with pytest.raises(InputError, match='"3" is missing in 159 of 160 rows'):
        fit(rows, targets, sections={"data": {"features": ["1", "3"]}}, loss="squared")
    with pytest.warns(edgeopt.EdgeoptWarning, match='"3"'):
        result = edgeopt.run(Job(model={"loss": "squared"}), rows, targets)
    assert result.model.features == ["1", "2", "4"]
    assert "1 of 160 rows" in result.details["columns_left_out"]["3"]


@pytest.mark.parametrize("offset", [3, 1e9])
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_long_nodes_that_keep_no_scaled_copy(monkeypatch, loss, offset):
    monkeypatch.setattr("edgeopt.core.objective.row_blocks.LONG", 100)
    monkeypatch.setattr("edgeopt.core.arrays.PIECE", 100)
    rows, targets = made_up(count=1800)
    labels = np.digitize(targets, [0, 1] if loss == "softmax" else [0])
    rows = rows * [1, 10, 0.1, 5] + offset
    weights, _ = fit(rows, labels, sections={"network": {"nodes": 3}}, loss=loss)
    assert distance(weights.ravel(), newton(len(rows)).fit(standardised(rows), labels).coef_.ravel()) < 1e-5
