"""`converged` is never false, whatever the offsets, scales, near-dependence and wild cells.

`newton` finds the right model. Another method finds it too, or says that it did not.
"""

import warnings

import numpy as np
import pytest
from support.exact import exact_optimum
from support.fleets import design, distance, fleet_of, made_up, run
from support.optima import objective, optimum

import edgeopt

BOTH = pytest.mark.parametrize("method", ["newton", "admm"])


def fit(rows, targets, method, nodes=8, stop=None, **model):
    job = edgeopt.Job(
        model=model,
        method={"name": method},
        network={"nodes": nodes},
        data={"split": "sorted"},
        stop=stop or {},
    )
    with warnings.catch_warnings(action="ignore", category=edgeopt.EdgeoptWarning):
        return edgeopt.run(job, rows, targets)


def off(result, rows, targets, loss, l2, delta=1.0):
    model = result.model
    return exact_optimum(rows, targets, loss, l2, model.weights, model.intercept, delta)[0]


def r2(result, rows, targets):
    return 1 - np.mean((result.model.predict(rows) - targets) ** 2) / targets.var()


def awkward(seed):
    """Return rows, targets and the model's keys, with each kind of trouble in about half of the draws."""
    rng = np.random.default_rng(seed)
    loss = ["squared", "huber", "fair", "logistic", "poisson"][seed % 5]
    count, features = int(rng.integers(60, 120)), int(rng.integers(2, 5))

    def sometimes(low, high, size=()):
        return 10 ** rng.uniform(low, high, size) * (rng.random() < 0.5)

    rows = rng.normal(size=(count, features))
    if gap := sometimes(-8, -2):
        rows[:, 1] = rows[:, 0] + gap * rows[:, 1]
    scores = rows @ rng.normal(size=features) / features
    model = {"loss": loss, "l2": float(sometimes(-8, 0))}
    if loss == "logistic":
        targets = np.where(rng.logistic(size=count) < scores, 1.0, -1.0)
    elif loss == "poisson":
        targets = rng.poisson(np.exp(scores) * (1 + sometimes(0, 6))).astype(float)
    else:
        unit, noise = sometimes(-9, 9) or 1.0, sometimes(-9, -1) or 1.0
        targets = unit * (scores + noise * rng.normal(size=count) + sometimes(0, 11))
        if rng.random() < 0.4:
            targets[rng.integers(count)] = rng.choice([-1, 1]) * 10 ** rng.uniform(6, 38) * unit
        model |= {} if loss == "squared" else {"delta": float(unit * 10 ** rng.uniform(-1, 1))}
    if rng.random() < 0.2 and loss in ("squared", "huber", "fair"):
        rows[rng.integers(count), -1] = 10 ** rng.uniform(3, 12)
    return (rows + sometimes(0, 5, features)) * (sometimes(-9, 9, features) + 1e-9), targets, model


@pytest.mark.parametrize("seed", range(100))
def test_newton_finds_the_exact_optimum_of_awkward_rows(seed):
    rows, targets, model = awkward(seed)
    result = fit(rows, targets, "newton", **model)
    assert result.status == "converged"
    assert off(result, rows, targets, **model) <= 1e-7


@pytest.mark.parametrize("seed", range(40))
def test_a_neighbour_method_that_says_converged_has_the_exact_optimum(seed):
    rows, targets, model = awkward(seed)
    result = fit(rows, targets, "admm" if seed % 4 else "nids", 3, {"rounds": 300}, **model)
    assert not result.converged or off(result, rows, targets, **model) <= 1.2e-7


@BOTH
@pytest.mark.parametrize("gap", [1e-9, 1e-10, 1e-11, 1e-12, 1e-13])
@pytest.mark.parametrize("noise", [0, 1])
def test_columns_too_alike_for_doubles_are_right_or_not_converged(method, gap, noise):
    a, b, errors = np.random.default_rng(0).normal(size=(3, 100))
    rows, targets = np.column_stack([a, a + gap * b]), 2 * a + noise * errors
    result = fit(rows, targets, method, stop={"rounds": 300}, loss="squared", l2=0)
    if result.converged:
        assert off(result, rows, targets, "squared", 0) <= 1e-7
    else:
        assert "model.l2" in result.message


@BOTH
def test_the_difference_of_two_timestamps_is_not_a_flat_direction(method):
    rng = np.random.default_rng(0)
    sent = 1.7e9 + rng.uniform(0, 3e7, 400)
    acked = sent + rng.exponential(2, 400)
    targets = acked + 3 * (acked - sent) + 0.01 * rng.normal(size=400)
    result = fit(np.column_stack([sent, acked]), targets, method, loss="squared", l2=0)
    assert result.converged or method != "newton"
    assert not result.converged or result.model.weights == pytest.approx([-3, 4], abs=1e-3)


@BOTH
@pytest.mark.parametrize("bounds", [{}, {"box": [-5.0, 5.0]}, {"ball": 10.0}], ids=str)
def test_a_column_and_its_near_copy_are_told_apart(method, bounds):
    a, noise = np.random.default_rng(0).normal(size=(2, 400))
    result = fit(np.column_stack([a, a + 1e-7 * noise]), 2 * a, method, loss="squared", l2=0, **bounds)
    assert result.converged or method != "newton"
    assert not result.converged or result.model.weights == pytest.approx([2, 0], abs=1e-6)


@BOTH
@pytest.mark.parametrize("l2", [1.0, 0.001])
@pytest.mark.parametrize("wild", [3.4e38, 1e12])
@pytest.mark.parametrize("loss", ["huber", "fair"])
def test_the_size_of_a_wild_target_does_not_matter(method, loss, wild, l2):
    rows, targets = made_up(count=800)
    targets[5] = 1e3
    tame = optimum(rows, targets, loss, l2)[:-1] / rows.std(axis=0)
    targets[5] = wild
    result = fit(rows, targets, method, loss=loss, l2=l2, delta=1.0)
    assert result.converged
    # Under `fair` a row's pull still grows a little beyond 1e3.
    assert result.model.weights == pytest.approx(tame, abs=1e-6 if loss == "huber" else 3e-5)


@BOTH
@pytest.mark.parametrize("loss", ["huber", "fair"])
def test_an_automatic_delta_gives_the_same_fit_in_any_unit(method, loss):
    rows, targets = made_up(count=400)
    targets[:8] += 40
    plain = fit(rows, targets, method, loss=loss, delta="auto")
    for unit in (1e3, 1e-6):
        scaled = fit(rows, unit * targets, method, loss=loss, delta="auto")
        assert (scaled.status, scaled.warnings) == ("converged", [])
        assert np.divide(scaled.model.weights, unit) == pytest.approx(plain.model.weights, rel=1e-6)
    targets[0] = 3.4e38
    wild = fit(rows, targets, method, loss=loss, delta="auto")
    assert wild.model.weights == pytest.approx(plain.model.weights, rel=1e-6 if loss == "huber" else 2e-3)


@BOTH
def test_a_delta_far_below_the_residuals_is_warned_of(method):
    rows, targets = made_up(count=400)
    usual, scaled = (fit(rows, unit * targets, method, loss="huber", delta=1.0) for unit in (1, 1000))
    assert r2(scaled, rows, 1000 * targets) < r2(usual, rows, targets) - 0.1
    assert not usual.warnings
    assert "model.delta" in " ".join(scaled.warnings)


def test_admm_saves_no_worse_a_model_than_one_that_it_has_passed(tmp_path):
    rows, targets = made_up(count=2000)
    targets *= 100
    sections = {"network": {"nodes": 100}, "method": {"name": "admm"}, "stop": {"rounds": 700}}
    verdict = run(fleet_of(tmp_path, rows, targets, "huber", **sections)).verdict
    passed = [check.objective for check in verdict.history[1:]]
    assert verdict.status == "round_limit"
    assert "the model of round" in verdict.trouble
    assert objective(rows, targets, "huber")(np.array(verdict.fit.x))[0] == pytest.approx(min(passed))


@BOTH
@pytest.mark.parametrize("bounds", [{}, {"box": [0.0, 0.5]}, {"ball": 0.5}], ids=str)
def test_a_constant_column_is_no_reason_to_doubt(tmp_path, method, bounds):
    rows, targets = made_up()
    with_constant = np.column_stack([rows, np.full(len(rows), 7.0)])
    outcome = run(
        fleet_of(tmp_path, with_constant, targets, model={"l2": 0} | bounds, method={"name": method})
    )
    assert outcome.status == "converged"
    assert (
        distance(np.delete(outcome.verdict.fit.x, 4), optimum(rows, targets, "squared", 0, **bounds)) < 2e-7
    )


@BOTH
def test_columns_that_truly_repeat_each_other_give_the_shortest_weights(tmp_path, method):
    rows, targets = made_up()
    kelvin, groups = rows[:, :1] + 273.15, np.arange(len(rows))[:, None] % 3 == np.arange(3)
    rows = np.column_stack([rows, kelvin, rows[:, 1] - rows[:, 2], groups])
    outcome = run(fleet_of(tmp_path, rows, targets, model={"l2": 0}, method={"name": method}))
    assert outcome.status == "converged"
    assert distance(outcome.verdict.fit.x, np.linalg.lstsq(design(rows), targets, rcond=1e-10)[0]) < 2e-7


def test_a_year_of_daily_files():
    days = np.repeat(np.arange(365), 3)
    rng = np.random.default_rng(0)
    rows = np.column_stack([np.sin(days * 2 * np.pi / 365), np.zeros(len(days))]) + rng.normal(
        0, 0.1, (1095, 2)
    )
    targets = rows @ [10, 1] + rng.normal(size=len(days))
    job = edgeopt.Job(format=2, model={"loss": "squared"})
    result = edgeopt.run(job, shards=[(rows[days == day], targets[days == day]) for day in range(365)])
    assert result.status == "converged"
    assert off(result, rows, targets, "squared", 0.001) <= 1e-7


@BOTH
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("l2", [1e20, 1e24])
def test_an_l2_that_outweighs_the_rows_is_not_taken_for_rounding(method, loss, l2):
    rows, targets = made_up(loss, 80, 3, 0)
    result = fit(rows, targets, method, loss=loss, l2=l2)
    assert result.converged, result.message
    signed = np.where(targets > 0, 1.0, -1.0) if loss == "logistic" else targets
    assert off(result, rows, signed, loss, l2) <= 1e-7


@BOTH
@pytest.mark.parametrize("count", [1.0, 2.0, 5.0, 1e6])
def test_a_constant_count_is_fitted_by_the_intercept(method, count):
    rows, _ = made_up("squared", 200, 3, 0)
    result = fit(rows, np.full(200, count), method, loss="poisson")
    assert result.converged, result.message
    assert result.model.predict(rows) == pytest.approx(count, rel=1e-7)
