"""Sums and beats that go up a tree, between real devices in made-up time."""

import json
import random
from collections import Counter

import numpy as np
import pytest
from support.fleets import assert_fit_of, made_up, run, write_job
from support.world import World

from edgeopt.job.files import load_job
from edgeopt.job.prepare import prepare

# With a fan-in of 2: n1 and n2 are below n0, n3 and n4 below n1, and n5 and n6 below n2.
NAMES = [f"n{node}" for node in range(7)]


def world_of(folder, fate=lambda *_: [0.01], **sections):
    sections = {"network": {"fan_in": 2}, "timing": {"period_s": 1, "forget_after_s": 20}} | sections
    return World(write_job(folder, *made_up(), cuts=[20, 40, 60, 80, 100, 130], **sections), fate)


def assert_fit(world, gone=()):
    verdict = world.run().verdict
    assert (verdict.status, sorted(verdict.missing)) == ("partial" if gone else "converged", list(gone))
    files = [world.folder / f"{name}.csv" for name in NAMES if name not in gone]
    assert_fit_of(files, "squared", verdict.fit.weights, verdict.fit.intercept)


def test_a_node_hears_only_its_children_and_the_result_is_the_array_engines(tmp_path):
    heard = Counter()

    def fate(sender, receiver, message):
        if "/part/" in message.topic or ("/beat/" in message.topic and world.now > 1):
            heard[receiver, sender] += 1
        return [0.01]

    world = world_of(tmp_path, fate, method={"name": "extra"}, stop={"rounds": 25, "tolerance": 0})
    outcome, expected = world.run(), run(prepare(load_job(tmp_path / "fit.toml")))
    assert heard.keys() == {(f"n{(child - 1) // 2}", f"n{child}") for child in range(1, 7)}
    assert np.abs(outcome.x - expected.x).max() < 1e-9
    assert outcome.count("bytes_sent").tolist() == expected.count("bytes_sent").tolist()


def test_the_busiest_node_hears_no_more_in_a_fleet_three_times_as_large(tmp_path):
    def busiest(nodes):
        heard = Counter()
        sections = {
            "network": {"fan_in": 2},
            "timing": {"period_s": 1},
            "stop": {"rounds": 12, "tolerance": 0},
        }
        job = write_job(tmp_path / str(nodes), *made_up(), cuts=list(range(5, 5 * nodes, 5)), **sections)

        def fate(sender, receiver, message):
            heard[receiver] += (len(message.topic) + len(message.payload)) * (1 < world.now < 10.5)
            return [0.001]

        world = World(job, fate)
        assert world.run().status == "completed"
        return max(heard.values())

    assert busiest(21) < 1.1 * busiest(7)


@pytest.mark.slow
@pytest.mark.parametrize("gone", [["n0"], ["n1"], ["n1", "n3"], ["n6"]], ids=str)
def test_only_the_dead_are_given_up_and_not_those_below_them(tmp_path, gone):
    world, left_out = world_of(tmp_path), set()
    for name in gone:
        world.at(5, world.kill, name)
    for second in range(6, 60):
        world.at(second, lambda: left_out.update(world.devices["n4"].node_run.membership.view.missing))
    assert_fit(world, gone)
    assert sorted(left_out) == gone


@pytest.mark.slow
def test_a_branch_that_restarts(tmp_path):
    world = world_of(tmp_path)
    world.at(15, world.kill, "n1")
    world.at(25, world.start, "n1")
    assert_fit(world)


@pytest.mark.slow
@pytest.mark.parametrize("pair", [("n1", "n4"), ("n4", "n1")], ids=str)
def test_a_branch_that_carries_nothing_is_done_without(tmp_path, pair):
    world = world_of(tmp_path, lambda a, b, _: [] if (a, b) == pair and world.now > 5 else [0.01])
    assert_fit(world)


@pytest.mark.slow
def test_a_total_that_is_missed_comes_from_the_parent(tmp_path):
    def fate(sender, receiver, message):
        return [] if message.topic.endswith("/total") and receiver in ("n1", "n3") else [0.01]

    assert_fit(world_of(tmp_path, fate))


@pytest.mark.slow
def test_any_message_may_be_lost_late_or_repeated(tmp_path):
    rng = random.Random(0)

    def fate(*_):
        return [rng.expovariate(5) for _ in range(rng.choice([0, 1, 1, 2]))]

    assert_fit(world_of(tmp_path, fate, timing={}))


def test_a_fleet_with_a_node_of_the_first_release_has_no_tree(tmp_path, monkeypatch):
    world = world_of(tmp_path, stop={"rounds": 2, "tolerance": 0})
    publish, receivers = world.publish, set()

    def as_the_first_release(sender, message):
        if sender == "n3" and "/beat/" in message.topic:
            beat = {key: own for key, own in json.loads(message.payload).items() if key != "knows_trees"}
            message = message._replace(payload=json.dumps(beat).encode())
        receivers.update(message.topic.split("/part/")[1:])
        publish(sender, message)

    monkeypatch.setattr(world, "publish", as_the_first_release)
    assert (world.run().status, receivers) == ("completed", {"0"})
