"""What claims to be an optimum, against scipy and scikit-learn."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.svm import SVC
from support.fleets import distance, fleet_of, made_up, run, standardised
from support.optima import optimum

from edgeopt.core.methods import METHODS
from edgeopt.errors import InputError
from edgeopt.studies.pooled import pooled_fit

LOSSES = ["squared", "logistic", "huber", "fair"]
SETS = [{}, {"ball": 0.4}, {"box": [0.0, np.inf]}, {"box": [0.1, 0.3]}]


def true_error(model, best):
    if np.abs(best[:-1]).max() < 1e-12:  # beside zero, any weight is infinitely wrong: 1e16 says so
        return 1e16 if model[:-1].any() else distance(model, best)
    return max(distance(model[:-1], best[:-1]), distance(model, best))


@pytest.mark.parametrize("name", METHODS)
def test_converged_and_the_reported_error_are_true(tmp_path, name):
    random, endings = np.random.default_rng(list(name.encode())), set()
    for loss, bounds in product(LOSSES, SETS if METHODS[name].projects else SETS[:1] * 2):
        rows, targets = made_up(loss, 61, int(random.integers(1, 5)), int(random.integers(1000)))
        model = {"l2": 10 ** random.uniform(-3, -1)} | bounds
        model |= {"delta": 10 ** random.uniform(-1, 0.5)} if loss in ("huber", "fair") else {}
        stop = {"tolerance": 10 ** random.uniform(-2, -0.3), "rounds": 15 if name.endswith("-nc") else 100}
        sections = {"model": model, "stop": stop, "network": {"nodes": 3}, "method": {"name": name}}
        split = {"split": ["sorted", "random"][random.integers(2)]}
        outcome = run(fleet_of(tmp_path, rows, targets, loss, data=split, **sections))
        last = outcome.verdict.history[-1]
        truth = true_error(np.array(outcome.verdict.fit.x), optimum(rows, targets, loss, **model))
        assert outcome.status != "converged" or truth <= stop["tolerance"], (loss, model)
        if name == "newton" and last.error <= 1e-6:  # it has taken the step that it measured
            assert truth <= max(last.error, 1e-9), (loss, model)
        else:
            assert last.error == pytest.approx(truth, rel=0.05, abs=1e-8), (loss, model)
        endings.add(outcome.status)
    assert "converged" in endings


def test_a_row_at_the_edge_of_huber_s_middle_does_not_pass_for_curvature(tmp_path):
    """From 10.99 the Newton step is 0.03. But the curvature ends at 11, and the optimum is near 97."""
    sections = {
        "model": {"l2": 0, "intercept": False, "standardize": False},
        "method": {"name": "dgd", "start": [10.99]},
        "network": {"nodes": 1},
        "stop": {"tolerance": 0.01, "rounds": 1},
    }
    outcome = run(fleet_of(tmp_path, np.array([[1], [1.02]]), np.array([10, 100]), "huber", **sections))
    assert outcome.status == "round_limit"


def test_the_intercept_counts_when_a_box_holds_every_weight_at_zero(tmp_path):
    rows, _ = made_up(features=1)
    targets = 0.01 - (rows[:, 0] - rows.mean())
    sections = {"model": {"box": [0.0, np.inf]}, "method": {"name": "dgd"}, "network": {"nodes": 1}}
    outcome = run(fleet_of(tmp_path, rows, targets, stop={"tolerance": 0.05}, **sections))
    assert outcome.status == "converged"
    assert outcome.verdict.fit.x == pytest.approx([0, 0.01], rel=0.05)


def test_hinge_is_never_called_converged(tmp_path):
    stop = {"tolerance": 0.9, "rounds": 100}
    outcome = run(fleet_of(tmp_path, *made_up("hinge"), "hinge", method={"name": "dsgd"}, stop=stop))
    assert (outcome.status, outcome.verdict.history[-1].error) == ("round_limit", None)


@pytest.mark.parametrize("bounds", SETS, ids=str)
@pytest.mark.parametrize(("loss", "scale"), [*product(LOSSES, [1]), ("huber", 100), ("fair", 100)])
def test_the_pooled_fit_of_a_study(tmp_path, loss, scale, bounds):
    rows, targets = made_up(loss, 161)
    fleet = fleet_of(tmp_path, rows, scale * targets, loss, model=bounds, method={"name": "dgd"})
    assert distance(pooled_fit(fleet).x, optimum(rows, scale * targets, loss, **bounds)) < 1e-9


@pytest.mark.parametrize("l2", [0.1, 0.001])
def test_the_pooled_fit_of_hinge(tmp_path, l2):
    rows, targets = made_up("hinge")
    pooled = pooled_fit(fleet_of(tmp_path, rows, targets, "hinge", model={"l2": l2}, method={"name": "dgd"}))
    svm = SVC(C=1 / (l2 * len(rows)), kernel="linear", tol=1e-10).fit(standardised(rows), targets)
    theirs = np.append(svm.coef_, svm.intercept_)
    assert distance(pooled.x, theirs) < 1e-4
    assert np.subtract(*pooled.objective(np.array([pooled.x, theirs]))) < 1e-7


def test_a_study_without_an_optimum_is_refused(tmp_path):
    rows, _ = made_up()
    with pytest.raises(InputError, match=r"model\.l2"):
        pooled_fit(fleet_of(tmp_path, rows, np.sign(rows[:, 0]), "logistic", model={"l2": 0}))


@pytest.mark.parametrize("failures", [[0] * 6, [0.9, 0.1, 0.5, 0, 0.7, 0.3]], ids=["static", "failing"])
def test_optimized_weights_reach_a_lower_bound(tmp_path, failures):
    """μ̄² is convex, so its tangent planes bound it from below (Kelley's method)."""
    links, failures = [(0, 1), (0, 2), (0, 3), (1, 2), (2, 3), (3, 4)], np.array(failures)
    across = np.array([np.eye(5)[i] - np.eye(5)[j] for i, j in links])
    patterns = np.array(list(np.ndindex(*[2] * 6)))
    probabilities = np.where(patterns, 1 - failures, failures).prod(axis=1)

    def top(weights):
        w = np.eye(5) - np.einsum("pl,li,lj->pij", patterns * weights, across, across)
        values, vectors = np.linalg.eigh(np.einsum("p,pij->ij", probabilities, w @ w) - 1 / 5)
        v = vectors[:, -1]
        return values[-1], -2 * probabilities @ (patterns * (w @ v @ across.T)) * (across @ v)

    planes, limits, weights = [*np.column_stack([abs(across.T), np.zeros(5)])], [1 - 1 / 5] * 5, np.zeros(6)
    for _ in range(80):
        value, slope = top(weights)
        planes, limits = [*planes, [*slope, -1]], [*limits, slope @ weights - value]
        *weights, lowest = linprog(np.eye(7)[6], planes, limits).x

    table = {}
    for (i, j), failure in zip(links, failures.tolist(), strict=True):
        table.setdefault(f"n{i}", {})[f"n{j}"] = failure
    network = {"nodes": 5, "edges": [[f"n{i}", f"n{j}"] for i, j in links], "weights": "optimized"}
    plan = fleet_of(tmp_path, *made_up(), network=network, faults={"link_failure": table}).plan
    w = np.eye(5) - plan.graph.laplacian(plan.mixing)
    ours = top(w[tuple(np.transpose(links))])[0]
    assert (w == w.T).all()
    assert w.min() >= 0
    assert plan.contraction**2 == pytest.approx(ours)
    assert lowest - 1e-6 < ours < lowest + 1e-3
