"""newton on every engine, and on real edgeopt-node processes and Mosquitto while things break."""

import re
import signal
import time

import numpy as np
import pytest
from conftest import ROOT
from paho.mqtt import client as paho
from sklearn.linear_model import ElasticNet
from support.fleets import assert_fit_of, fleet_of, made_up, run, standardised, write_csv
from support.processes import read_json, wait_for

from edgeopt.job.files import load_job
from edgeopt.job.prepare import prepare

NEWTON = {"name": "newton"}


def submit(site, period_s=0.5, forget_after_s=60):
    """Start a logistic fit, which takes several rounds. Return the topics of its parts, as they come."""
    rows, targets = made_up("logistic")
    for name, part in zip(site.names, np.array_split(np.argsort(rows[:, 0]), 4), strict=True):
        write_csv(site.folder / f"{name}.csv", rows[part], targets[part])
    site.start_all()
    parts, subscribed, client = [], [], paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, message: parts.append((time.monotonic(), message))
    client.on_subscribe = lambda *_: subscribed.append(True)
    client.connect("127.0.0.1", site.port)
    client.subscribe("edgeopt/house/n1/+/+/part/+")
    client.loop_start()
    site.callback(client.loop_stop)
    wait_for(lambda: subscribed, "the subscription")
    site.submit(period_s=period_s, forget_after_s=forget_after_s, method=NEWTON, model={"loss": "logistic"})
    return parts


def round_of(part):
    return int.from_bytes(part[1].payload[2:6], "little")


def hold_in_a_sum(site, parts):
    """Freeze n3, and wait until the root holds n1's part of a sum that cannot end without n3's."""
    site.wait_for_round(1)
    site.nodes["n3"].send_signal(signal.SIGSTOP)
    before = len(site.log("submit"))
    wait_for(lambda: re.search("waiting for .*n3", site.log("submit")[before:]), "the sum to stall")
    assert round_of(parts[-1]) >= 1


def assert_right(site, names):
    model = read_json(site.folder / "out/model.json")
    assert model["status"] == ("converged" if names == site.names else "partial")
    files = [site.folder / f"{name}.csv" for name in names]
    assert_fit_of(files, "logistic", model["weights"], model["intercept"])


@pytest.mark.slow
@pytest.mark.parametrize("victims", [["n0"], ["n0", "n1", "n2", "n3"]], ids=["the root", "all"])
def test_a_power_cut_in_a_sum(site, victims):
    hold_in_a_sum(site, submit(site))
    for name in victims:
        site.kill(name)
    if "n3" not in victims:
        site.nodes["n3"].send_signal(signal.SIGCONT)
    for name in victims:
        site.start_node(name)
    assert site.finish()["warnings"] == []
    assert_right(site, site.names)
    assert all(site.events(name, "carrying on")[0]["round"] >= 1 for name in site.names)


@pytest.mark.slow
def test_a_root_that_never_returns(site):
    submit(site, period_s=0.7, forget_after_s=4)
    site.wait_for_round(1)
    site.kill("n0")
    result = site.finish(3)
    assert (result["status"], result["missing_nodes"]) == ("partial", ["n0"])
    assert_right(site, site.names[1:])


@pytest.mark.slow
def test_the_period_paces_it(site):
    parts = submit(site)
    rounds = site.finish()["rounds"]
    assert_right(site, site.names)
    assert rounds > 3
    assert parts[-1][0] - parts[0][0] > 0.5 * (rounds - 1) - 0.25


def assert_engines_agree(fleet, mosquitto):
    array = run(fleet)
    assert array.status == "converged"
    for other in (run(fleet, "sim"), run(fleet, "mqtt", mosquitto)):
        assert (other.status, other.verdict.rounds) == ("converged", array.verdict.rounds)
        assert other.verdict.sums == array.verdict.sums
        assert other.x == pytest.approx(array.x, rel=1e-9, abs=1e-9)
        objectives = [check.objective for check in array.verdict.history]
        assert [check.objective for check in other.verdict.history] == pytest.approx(objectives, rel=1e-9)
        for name, tallies in array.holdout.items():
            assert [own.fleet for own in other.holdout[name]] == pytest.approx([own.fleet for own in tallies])
    return array


@pytest.mark.parametrize(
    ("loss", "sections"),
    [
        ("logistic", {"data": {"holdout": 0.2}}),
        ("logistic", {"model": {"l1": 0.05}, "network": {"fan_in": 2}}),
        ("huber", {"model": {"delta": "auto"}}),
    ],
    ids=["holdout", "l1 in a tree", "delta"],
)
def test_the_engines_take_the_same_steps(tmp_path, mosquitto, loss, sections):
    array = assert_engines_agree(
        fleet_of(tmp_path, *made_up(loss), loss, method=NEWTON, **sections), mosquitto
    )
    assert any(array.holdout.values()) == ("data" in sections)


def test_the_engines_find_the_lasso(tmp_path, mosquitto):
    rows, targets = made_up()
    fleet = fleet_of(tmp_path, rows, targets, method=NEWTON, model={"l1": 0.5, "l2": 0})
    lasso = ElasticNet(alpha=0.5, l1_ratio=1, tol=1e-14).fit(standardised(rows), targets)
    x = assert_engines_agree(fleet, mosquitto).verdict.fit.x
    assert x == pytest.approx([*lasso.coef_, lasso.intercept_], abs=1e-8)


@pytest.mark.usefixtures("plugged_in")
def test_the_engines_agree_on_an_own_objective(mosquitto):
    assert_engines_agree(
        prepare(load_job(ROOT / "examples/locate/job.toml", ["method.name=newton"])), mosquitto
    )
