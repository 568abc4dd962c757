"""Real round protocols, joined with no socket and no sleep."""

import heapq
import itertools
import math
import random

import numpy as np
import pytest
from support.fleets import distance, fleet_of, made_up, pooled_fit, run

from edgeopt.node import wire
from edgeopt.node.protocol import RoundProtocol, Timing
from edgeopt.node.topics import Topics
from edgeopt.transport.port import Message


def matches(pattern, topic):
    wanted, levels = pattern.split("/"), topic.split("/")
    return len(wanted) == len(levels) and all(a in ("+", b) for a, b in zip(wanted, levels, strict=True))


def play(fleet, delays=lambda message: [0.0]):
    """Run to the end in made-up time. `delays` gives each delivery's fate: no copy, one, or several."""
    topics, timing = Topics("f", "run", fleet.plan.names), Timing(**fleet.job.timing.model_dump())
    nodes = [
        RoundProtocol(fleet.plan, node, shard, topics, timing) for node, shard in enumerate(fleet.shards)
    ]
    order, alarms, now = itertools.count(), {}, 0.0
    events = [(0.0, next(order), node, None) for node in nodes]
    while not all(node.done for node in nodes):
        now, _, node, message = heapq.heappop(events)
        sent = node.receive(message) if message else []
        while (poll := node.poll(now)).ready:
            sent += node.compute()
        if poll.wake_at not in (math.inf, alarms.get(node)):
            alarms[node] = poll.wake_at
            heapq.heappush(events, (poll.wake_at, next(order), node, None))
        for message, receiver in itertools.product(sent + poll.send, nodes):
            if any(matches(pattern, message.topic) for pattern in receiver.filters):
                for delay in delays(message):
                    heapq.heappush(events, (now + delay, next(order), receiver, message))
    return nodes, now


def estimates(nodes):
    return np.vstack([node.solver.state["x"] for node in nodes])


def test_injected_faults_cost_no_wait(tmp_path):
    fleet = fleet_of(tmp_path, *made_up(), faults={"message_loss": 0.3, "link_failure": 0.3})
    nodes, seconds = play(fleet)
    assert seconds == 0
    assert np.abs(estimates(nodes) - run(fleet).x).max() < 1e-9


def test_a_round_takes_at_least_its_period(tmp_path):
    fleet = fleet_of(tmp_path, *made_up(), timing={"period_s": 100}, stop={"rounds": 12, "tolerance": 0})
    nodes, seconds = play(fleet)
    assert (seconds, {node.solver.status for node in nodes}) == (1100, {"completed"})


@pytest.mark.parametrize("seed", range(4))
def test_any_message_may_be_lost_late_or_repeated(tmp_path, seed):
    rows, targets = made_up("logistic")
    chance = random.Random(seed)
    fleet = fleet_of(tmp_path, rows, targets, "logistic", network={"nodes": 5})
    nodes, _ = play(fleet, lambda _: [chance.expovariate(1) for _ in range(chance.choice([0, 1, 2]))])
    assert {node.solver.status for node in nodes} == {"converged"}
    assert distance(estimates(nodes), pooled_fit(rows, targets, "logistic")) < 1e-5


@pytest.mark.parametrize("delay_s", [3, 25])
def test_a_neighbour_that_always_misses_the_deadline_still_counts(tmp_path, delay_s):
    rows, targets = made_up()
    fleet = fleet_of(tmp_path, rows, targets, network={"nodes": 4})
    nodes, _ = play(fleet, lambda message: [delay_s if "/n2/" in message.topic else 0])
    assert {node.solver.status for node in nodes} == {"converged"}
    assert distance(estimates(nodes), pooled_fit(rows, targets)) < 1e-5


def test_a_silent_node_is_named(tmp_path):
    nodes, seconds = play(
        fleet_of(tmp_path, *made_up()), lambda message: [] if "/n5/" in message.topic else [0]
    )
    assert (nodes[0].gave_up_on, seconds) == ({5}, 60)
    assert not any(node.solver.status for node in nodes)


def test_foreign_and_malformed_messages_are_counted(tmp_path):
    fleet = fleet_of(tmp_path, *made_up())
    node = RoundProtocol(
        fleet.plan, 0, fleet.shards[0], Topics("f", "run", fleet.plan.names), Timing(0, 2, 60)
    )
    (good,), (far_ahead,) = (wire.encode(wire.Slot(wire.Kind.ROUND, k, 0), np.ones(5)) for k in (0, 10**6))
    node.receive(Message("edgeopt/f/n1/run/round/0", good))
    assert node.traffic.messages_rejected == 0
    for topic in ["edgeopt/f/n1/other/round/0", "edgeopt/f/who/run/round/0", "edgeopt/f/n1/run/round/2", "x"]:
        node.receive(Message(topic, good))
    for payload in [b"", good[:-1], far_ahead]:
        node.receive(Message("edgeopt/f/n1/run/round/0", payload))
    assert node.traffic.messages_rejected == 7


def test_names_stay_text_in_topics():
    topics = Topics("my house", "run", ["a/+/#", "küche"])
    assert topics.topic(0, "round") == "edgeopt/my%20house/a%2F%2B%2F%23/run/round"
    assert topics.sender(topics.topic(1, "round", 0), 0) == 1
