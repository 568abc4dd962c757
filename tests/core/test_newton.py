"""`newton` against scikit-learn, scipy and NIST's certified values, and the sums that it takes."""

import re

import numpy as np
import pytest
import tomli_w
from scipy.optimize import brentq
from sklearn.linear_model import ElasticNet, PoissonRegressor
from support.fleets import design, distance, fleet_of, made_up, pooled_fit, run, standardised
from support.optima import optimum
from support.oracles import logistic_regression

from core.test_accuracy import PUBLIC
from core.test_converged import fit
from edgeopt.errors import InputError
from edgeopt.job.files import load_job
from edgeopt.job.prepare import prepare

NEWTON = {"method": {"name": "newton"}}
AIR_QUALITY = ["CO(GT)", "PT08.S1(CO)", "NMHC(GT)", "PT08.S2(NMHC)", "NOx(GT)", "PT08.S3(NOx)", "NO2(GT)"]
AIR_QUALITY += ["PT08.S4(NO2)", "PT08.S5(O3)", "T", "RH", "AH"]
MAX_SUMS = {"squared": 5, "logistic": 16}


def counts(rows, seed=0, level=1.0):
    rng = np.random.default_rng(seed)
    return rng.poisson(level * np.exp(standardised(rows) @ rng.normal(0, 0.3, rows.shape[1]))).astype(float)


def coefficients(oracle):
    return np.append(oracle.coef_, oracle.intercept_)


def drawn(seed):
    """Return rows, targets, the model's keys, and the pooled fit by scikit-learn or scipy."""
    rng = np.random.default_rng(seed)
    loss = ["squared", "logistic", "huber", "fair", "poisson", "softmax"][seed % 6]
    rows, targets = made_up(loss, int(rng.integers(300, 900)), int(rng.integers(2, 9)), seed)
    scaled, count = standardised(rows), len(rows)
    l2, extra = float(rng.choice([0, 1e-5, 1e-3, 0.1])), rng.choice(["none", "l1", "box", "ball", "weights"])
    model, unit = {"loss": loss, "l2": l2}, 1.0
    if loss in ("squared", "huber", "fair"):
        unit = 10 ** rng.uniform(-4, 4)
    if loss == "poisson":
        targets = counts(rows, seed, 10 ** rng.uniform(-0.5, 3))
        x = coefficients(PoissonRegressor(alpha=l2, solver="newton-cholesky", tol=1e-12).fit(scaled, targets))
    elif loss == "softmax" or (loss == "logistic" and extra == "weights"):
        targets = np.digitize(targets, np.quantile(targets, [0.2, 0.7])) if loss == "softmax" else targets
        model |= {"l2": l2 or 1e-3, "class_weight": "balanced"}
        oracle = logistic_regression(
            model["l2"], count, solver="newton-cg", tol=1e-12, class_weight="balanced"
        )
        x = coefficients(oracle.fit(scaled, targets))
    elif loss == "squared" and extra == "l1":
        model["l1"] = 0.1 * unit
        x = coefficients(
            ElasticNet(0.1 + l2, l1_ratio=0.1 / (0.1 + l2), tol=1e-14, max_iter=10**5).fit(scaled, targets)
        )
    else:
        bounds = {"box": {"box": [0.0, 1.0]}, "ball": {"ball": 0.7}}.get(extra, {})
        delta = 10 ** rng.uniform(-1, 1)
        x = optimum(rows, targets, loss, l2, delta, **bounds)
        model |= {key: np.multiply(unit, bound).tolist() for key, bound in bounds.items()}
        model |= {"delta": unit * delta} if loss in ("huber", "fair") else {}
    features = rows.shape[1]
    rows = (rows + 10 ** rng.uniform(-1, 4, features)) * 10 ** rng.uniform(-6, 6, features)
    return rows, unit * targets, model, unit * x


@pytest.mark.parametrize("seed", range(200))
@pytest.mark.slow
def test_a_sweep_of_problems_on_100_nodes(tmp_path, seed):
    rows, targets, model, pooled = drawn(seed)
    data = {"split": ["sorted", "random", "contiguous"][seed // 6 % 3]}
    verdict = run(
        fleet_of(tmp_path, rows, targets, model=model, data=data, network={"nodes": 100}, **NEWTON)
    ).verdict
    assert verdict.status == "converged"
    assert distance(verdict.fit.x, pooled) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("name", "loss", "data", "read"), PUBLIC, ids=[case[0] for case in PUBLIC])
def test_public_data_in_a_few_sums(public_data, tmp_path, name, loss, data, read):
    rows, targets = read(public_data, name)
    if "missing" in data:  # NMHC(GT) is then nearly empty, and the oracle has it
        data = data | {"features": AIR_QUALITY}
    job = {"data": data | {"path": str(public_data / name)}, "model": {"loss": loss}} | NEWTON
    (tmp_path / "job.toml").write_text(tomli_w.dumps(job))
    verdict = run(prepare(load_job(tmp_path / "job.toml"))).verdict
    assert verdict.status == "converged"
    assert verdict.sums <= MAX_SUMS[loss]
    assert distance(verdict.fit.x, pooled_fit(rows, targets, loss)) < 1e-7


@pytest.mark.parametrize("loss", MAX_SUMS)
def test_more_nodes_take_no_more_sums(tmp_path, loss):
    rows, targets = made_up(loss, 6000)
    few, *more = (
        run(fleet_of(tmp_path, rows, targets, loss, network={"nodes": nodes}, **NEWTON)).verdict
        for nodes in (8, 200, 2000)
    )
    assert few.sums <= MAX_SUMS[loss]
    for verdict in (few, *more):
        assert (verdict.status, verdict.sums) == ("converged", few.sums)
        assert distance(verdict.fit.x, pooled_fit(rows, targets, loss)) < 1e-7


@pytest.mark.parametrize("nodes", [1, 5])
@pytest.mark.parametrize(
    ("name", "degree", "digits"), [("Longley", 0, 10), ("Wampler1", 5, 8), ("Filip", 10, 7)]
)
def test_nists_certified_weights(public_data, name, degree, digits, nodes):
    lines = (public_data / f"nist/{name}.dat").read_text().splitlines()
    certified = [float(line.split()[1]) for line in lines[:60] if re.match(r"\s+B\d+ ", line)]
    table = np.loadtxt(lines[60:])
    rows = table[:, 1:] ** np.arange(1, degree + 1) if degree else table[:, 1:]
    result = fit(rows, table[:, 0], "newton", nodes, loss="squared", l2=0)
    assert result.converged
    assert [result.model.intercept, *result.model.weights] == pytest.approx(certified, rel=10**-digits, abs=0)


def test_its_iterates_are_newtons(tmp_path):
    """After a first step under the Hessian bound, which for counts weighs each row by 1 + y."""
    rows, _ = made_up()
    a, y, ridge = design(rows), counts(rows), np.diag([0.001] * 4 + [0])
    x, curvatures = np.append(np.zeros(4), np.log(y.mean())), 1 + y
    for rounds in (1, 2, 3):
        gradient = a.T @ (np.exp(a @ x) - y) / len(y) + ridge @ x
        x = x - np.linalg.solve(a.T * curvatures @ a / len(y) + ridge, gradient)
        curvatures = np.exp(a @ x)
        outcome = run(
            fleet_of(tmp_path, rows, y, "poisson", stop={"rounds": rounds, "tolerance": 0}, **NEWTON)
        )
        assert (outcome.status, outcome.verdict.rounds) == ("completed", rounds)
        assert distance(outcome.x, x) < 1e-12


def test_l1_gives_exact_zeros(tmp_path):
    rows, targets = made_up("logistic", 400, 8)
    verdict = run(
        fleet_of(tmp_path, rows, targets, "logistic", model={"l1": 0.03, "l2": 0}, **NEWTON)
    ).verdict
    oracle = logistic_regression(0.03, len(rows), l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**5)
    pooled = coefficients(oracle.fit(standardised(rows), targets))
    assert distance(verdict.fit.x, pooled) < 1e-7
    assert np.equal(verdict.fit.x, 0).tolist() == (pooled == 0).tolist()
    assert (pooled == 0).any()


@pytest.mark.parametrize("loss", ["logistic", "huber", "fair", "poisson"])
def test_the_line_search_brings_it_back_from_a_far_start(tmp_path, loss):
    rows, targets = made_up(loss)
    if loss == "poisson":
        targets = counts(rows)
        oracle = PoissonRegressor(alpha=0.001, solver="newton-cholesky", tol=1e-12)
        pooled = coefficients(oracle.fit(standardised(rows), targets))
    else:
        pooled = optimum(rows, targets, loss)
    method = {"name": "newton", "start": [3.0, -3.0, 3.0, -3.0, -40.0]}
    model = {"delta": 1.0} if loss in ("huber", "fair") else {}
    verdict = run(fleet_of(tmp_path, rows, targets, loss, model=model, method=method)).verdict
    assert verdict.status == "converged"
    assert distance(verdict.fit.x, pooled) < 1e-7
    assert (np.diff([check.objective for check in verdict.history]) < 1e-12).all()


@pytest.mark.parametrize("tolerance", [1e-7, 0.05])
@pytest.mark.parametrize("case", ["separable", "one group", "softmax", "zero counts"])
def test_where_no_best_model_exists_it_says_so(case, tolerance):
    rows, targets = made_up("logistic")
    group, loss = np.arange(len(rows)) < 9, "logistic"
    if case == "separable":
        targets = np.sign(rows[:, 0])
    elif case == "softmax":
        targets, loss = np.digitize(rows[:, 0], [-1, 1]), "softmax"
    elif case == "one group":
        targets[group] = 1
    else:
        targets, loss = counts(rows) * ~group, "poisson"
    result = fit(
        np.column_stack([rows, group]), targets, "newton", stop={"tolerance": tolerance}, loss=loss, l2=0
    )
    assert (result.status, result.rounds < 50) == ("round_limit", True)
    assert "No best model exists" in result.message
    assert "model.l2" in result.message


def test_counts_that_are_all_zero_are_refused():
    with pytest.raises(InputError, match="No count is above 0"):
        fit(made_up()[0], np.zeros(160), "newton", loss="poisson")


@pytest.mark.parametrize("level", [0.0, 5.0, 1e12])
@pytest.mark.parametrize(
    "model", [{"loss": "squared"}, {"loss": "huber", "delta": "auto"}, {"loss": "fair"}], ids=str
)
def test_a_constant_target(model, level):
    result = fit(made_up()[0], np.full(160, level), "newton", **model)
    assert result.converged
    assert [*result.model.weights, result.model.intercept] == pytest.approx([0, 0, 0, 0, level], rel=1e-14)


def test_more_columns_than_rows_give_the_shortest_weights(tmp_path):
    rows, targets = made_up(count=24, features=40)
    verdict = run(fleet_of(tmp_path, rows, targets, model={"l2": 0}, **NEWTON)).verdict
    assert verdict.status == "converged"
    assert distance(verdict.fit.x, np.linalg.lstsq(design(rows), targets, rcond=1e-10)[0]) < 1e-7


def test_an_automatic_delta_is_hubers_proposal_2(tmp_path):
    rows, targets = made_up(count=2000)
    targets[:20] += 1e4
    own = run(fleet_of(tmp_path, rows, targets, "huber", model={"delta": "auto"}, **NEWTON)).verdict.fit
    pooled = optimum(rows, targets, "huber", delta=own.delta)
    assert distance(own.x, pooled) < 1e-7
    residuals = design(rows) @ pooled - targets
    # 0.7102 is E[min(z², 1.345²)], from Huber's table.
    sigma = brentq(lambda s: np.minimum((residuals / s) ** 2, 1.345**2).mean() - 0.7102, 0.01, 100)
    assert own.delta == pytest.approx(1.345 * sigma, rel=0.02)
    assert sigma == pytest.approx(1, abs=0.1)


def test_an_automatic_delta_where_most_targets_are_equal():
    rows, targets = made_up(count=400)
    result = fit(
        rows, np.maximum(targets - np.quantile(targets, 0.9), 0), "newton", loss="huber", delta="auto"
    )
    assert result.converged
    assert "no spread in the residuals" in " ".join(result.warnings)
