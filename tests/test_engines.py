"""The engines against each other, and dgd against its formula."""

import numpy as np
import pytest
from support.fleets import design, fleet_of, made_up, run

FAULTS = {"none": {}, "faults": {"message_loss": {"n0": 0.7, "default": 0.2}, "link_failure": 0.3}}


@pytest.mark.parametrize("faults", FAULTS.values(), ids=FAULTS)
@pytest.mark.parametrize("method", ["admm", "dgd"])
def test_engines_agree(tmp_path, broker, method, faults):
    # With this deadline, one wait for an injected loss would time the test out.
    sections = {"stop": {"rounds": 27, "tolerance": 0}, "timing": {"deadline_s": 1e5}, "faults": faults}
    fleet = fleet_of(
        tmp_path, *made_up("logistic"), "logistic", [1, 9, 60, 90, 150], method={"name": method}, **sections
    )
    array, mqtt = run(fleet), run(fleet, "mqtt", broker)
    assert array.status == mqtt.status == "completed"
    assert np.abs(array.x - mqtt.x).max() < 1e-9
    assert array.count("activations").tolist() == mqtt.count("activations").tolist() == [27] * 6
    assert array.count("messages_lost").tolist() == mqtt.count("messages_lost").tolist()
    assert array.count("bytes_sent").tolist() == mqtt.count("bytes_sent").tolist()


@pytest.mark.parametrize("engine", ["array", "mqtt"])
def test_dgd_equals_its_formula(tmp_path, engine):
    rows, targets = made_up()
    sections = {"method": {"name": "dgd", "step": 0.05}, "stop": {"rounds": 20, "tolerance": 0}}
    outcome = run(fleet_of(tmp_path, rows, targets, data={"split": "contiguous"}, **sections), engine)

    a, y, x = design(rows).reshape(8, 20, 5), targets.reshape(8, 20), np.zeros((8, 5))
    w = (4 * np.eye(8) + np.roll(np.eye(8), 1, 0) + np.roll(np.eye(8), -1, 0)) / 6
    for _ in range(20):
        gradient = np.einsum("nrc,nr->nc", a, np.einsum("nrc,nc->nr", a, x) - y) / 20 + 0.001 * x * [
            1,
            1,
            1,
            1,
            0,
        ]
        x = w @ x - 0.05 * gradient
    assert np.abs(outcome.x - x).max() < 1e-12


@pytest.mark.parametrize("nodes", [1, 2])
def test_the_smallest_fleets_over_mqtt(tmp_path, broker, nodes):
    fleet = fleet_of(tmp_path, *made_up(), network={"nodes": nodes})
    mqtt = run(fleet, "mqtt", broker)
    assert mqtt.status == "converged"
    assert np.abs(run(fleet).x - mqtt.x).max() < 1e-9


def test_a_wide_model_travels_in_pieces_and_computes_in_threads(tmp_path, broker):
    sections = {"network": {"nodes": 3}, "stop": {"rounds": 3, "tolerance": 0}, "timing": {"deadline_s": 60}}
    fleet = fleet_of(tmp_path, *made_up(features=400), **sections)
    assert np.abs(run(fleet).x - run(fleet, "mqtt", broker).x).max() < 1e-9


def test_a_blow_up_is_reported_over_mqtt_too(tmp_path, broker):
    fleet = fleet_of(tmp_path, *made_up(), method={"name": "dgd", "step": 1e200}, timing={"deadline_s": 1e5})
    assert run(fleet, "mqtt", broker).status == "diverged"
