"""Node processes of a release and of today's code, around one Mosquitto."""

import csv
import json

import numpy as np
import pytest
import tomli_w
from support.devices import Site
from support.processes import read_json, wait_for

import edgeopt

from .comparing import assert_kept, without
from .installing import TODAY, isolated_environment
from .programs.common import made_up

pytestmark = pytest.mark.slow

FIXED = {"rounds": 20, "tolerance": 0}
# Between them, these send each kind of message and of sum.
JOBS = {
    "logistic": {"model": {"loss": "logistic"}, "data": {"holdout": 0.2}, "faults": {"message_loss": 0.2}},
    "softmax": {"model": {"loss": "softmax", "class_weight": "balanced"}, "network": {"fan_in": 2}},
    "huber": {"model": {"loss": "huber", "l1": 0.05}},
    "hinge": {"model": {"loss": "hinge", "l2": 0.1}},
    "wide": {"model": {"loss": "softmax", "l2": 5}},
    "tracking": {
        "method": {"name": "gradient-tracking"},
        "faults": {"message_loss": 0.2, "link_failure": 0.2, "gradient_failure": 0.1},
        "idling": {"schedule": "constant", "awake": 0.8},
        "stop": FIXED,
    },
    "dsgd": {"method": {"name": "dsgd"}, "stop": FIXED},
    "codgrad": {"method": {"name": "codgrad"}, "stop": FIXED},
}


def start_node(site, install, name):
    keys = {"name": name, "fleet": "house", "broker": site.url, "data": f"{name}.csv", "state_dir": name}
    (site.folder / f"{name}.toml").write_text(tomli_w.dumps({"format": 1} | keys))
    site.nodes[name] = site.spawn(name, install.node, f"{name}.toml", env=isolated_environment())


def stop_nodes(site, names):
    for name in names:
        site.nodes[name].terminate()
    assert [site.nodes[name].wait(30) for name in names] == [0] * len(names)


def ask(site, workstation, *arguments):
    return workstation.edgeopt(*site.arguments(*arguments), cwd=site.folder)


def statuses(site):
    return json.loads(ask(site, TODAY, "status", "--json"))["nodes"]


def checkpoint(site, name):
    return json.loads((site.folder / name / "checkpoint").read_text().split("\n")[1])


def write_data(site, loss, features):
    rows, targets = made_up(features=features)
    for name, part in zip(site.names, np.array_split(range(len(rows)), len(site.names)), strict=True):
        with (site.folder / f"{name}.csv").open("w", newline="") as file:
            header = [*(f"c{column}" for column in range(features)), "y"]
            csv.writer(file).writerows([header, *([*rows[row], targets[loss][row]] for row in part)])


@pytest.fixture(scope="module", params=["old leader", "new leader"])
def mixed(request, release, tmp_path_factory):
    """A ring on which old and new nodes alternate. It takes job after job, since starting it is slow."""
    with Site(tmp_path_factory.mktemp("mixed")) as site:
        site.sides = [release, TODAY] if request.param == "old leader" else [TODAY, release]
        site.start_broker()
        for name, install in zip(site.names, site.sides * 2, strict=True):
            start_node(site, install, name)
        yield site


@pytest.mark.filterwarnings("ignore::edgeopt.EdgeoptWarning")
@pytest.mark.parametrize("name", JOBS)
def test_a_mixed_fleet_gives_the_array_engines_iterates(mixed, name):
    # Each job comes from both workstations, and each workstation meets both leaders.
    workstation = mixed.sides[list(JOBS).index(name) % 2]
    sections = {"model": {"loss": "squared"}} | JOBS[name]
    sections["data"] = {"target": "y"} | sections.get("data", {})
    write_data(mixed, sections["model"]["loss"], 700 if name == "wide" else 3)  # × 3 labels
    # On a busy machine, a shorter deadline would count late messages as lost.
    file = mixed.job(timing={"deadline_s": 20}, **sections)
    ask(mixed, workstation, "submit", file, "--out", name)

    expected = edgeopt.run(edgeopt.load_job(mixed.folder / file).but(data={"path": "n?.csv"}))
    result = read_json(mixed.folder / name / "result.json")
    nodes = {
        node: {"x": figures["x"], "messages_rejected": 0}
        for node, figures in expected.details["nodes"].items()
    }
    assert_kept({"status": expected.status, "rounds": expected.rounds, "nodes": nodes}, result)
    assert_kept(expected.details.get("holdout"), result.get("holdout"))
    model = {"weights": expected.model.weights, "intercept": expected.model.intercept}
    for folder in (name, *mixed.names):
        assert_kept(model, read_json(mixed.folder / folder / "model.json"))


@pytest.fixture
def under_way(release, site):
    """The release's fleet, early in a job of some hundred rounds."""
    site.start_broker()
    for name in site.names:
        start_node(site, release, name)
    job = site.job(network={"topology": "line"}, timing={"period_s": 0.05}, stop={"tolerance": 1e-10})
    ask(site, release, "submit", job, "--detach")
    site.wait_for_round()
    return site


def assert_finishes(site, workstation):
    ask(site, workstation, "collect")
    # A node that could not use its checkpoint would warn.
    assert read_json(site.folder / "out/result.json")["warnings"] == []
    site.assert_right()


def test_nodes_upgraded_one_by_one_resume(release, under_way):
    site = under_way
    for name in ("n2", "n0", "n3", "n1"):
        stop_nodes(site, [name])
        assert checkpoint(site, name)["verdict"] is None, "the job ended before the upgrade"
        saved = site.saved_round(name)
        start_node(site, TODAY, name)
        wait_for(lambda name=name, saved=saved: site.saved_round(name) > saved, f"{name} to carry on")
    assert_finishes(site, release)


def test_nodes_upgraded_all_at_once_resume(under_way):
    site = under_way
    stop_nodes(site, site.names)
    *early, last = site.names
    saved = {name: site.saved_round(name) for name in early}

    def rounds_when_waiting():
        nodes = statuses(site)
        waiting = all(nodes[name]["state"] == "waiting" for name in early)
        return waiting and {name: nodes[name]["round"] for name in early}

    # Until the last node is back no round runs, so the others show the round that they read.
    for name in early:
        start_node(site, TODAY, name)
    assert wait_for(rounds_when_waiting, "the upgraded nodes") == saved
    start_node(site, TODAY, last)
    assert_finishes(site, TODAY)


def start_pair(site, release, rounds):
    site.names = site.names[:2]
    site.start_broker()
    for name in site.names:
        start_node(site, release, name)
    stop = {"rounds": rounds, "tolerance": 0}
    return site.job(data={"target": "y", "holdout": 0.2}, faults={"message_loss": 0.2}, stop=stop)


def test_a_checkpoint_in_mid_job_opens_whole(release, site):
    """A node saves on SIGTERM. Alone it makes no progress, so it must write back all that it read."""
    ask(site, release, "submit", start_pair(site, release, 10**8), "--detach")
    site.wait_for_round(30)
    stop_nodes(site, site.names)
    old, file = checkpoint(site, "n1"), site.folder / "n1/checkpoint"
    start_node(site, TODAY, "n1")
    wait_for(lambda: statuses(site)["n1"]["state"] == "waiting", "the upgraded node")
    written_ns = file.stat().st_mtime_ns
    stop_nodes(site, ["n1"])
    assert file.stat().st_mtime_ns > written_ns
    assert_kept(without(old, "seconds"), checkpoint(site, "n1"))


def test_a_finished_job_is_collected_after_an_upgrade(release, site):
    ask(site, release, "submit", start_pair(site, release, 30), "--out", "old")
    stop_nodes(site, site.names)
    for name in site.names:
        start_node(site, TODAY, name)
    wait_for(lambda: all(node["state"] == "done" for node in statuses(site).values()), "the upgraded nodes")
    ask(site, TODAY, "collect", "--out", "new")
    for file in ("result.json", "model.json"):
        old, new = (read_json(site.folder / out / file) for out in ("old", "new"))
        assert_kept(without(old, "message"), new)


def test_a_job_of_format_2_is_refused_for_old_nodes_unless_format_1_holds_it(release, site):
    site.names = site.names[:3]
    site.start_broker()
    for name, install in zip(site.names, (release, TODAY, release), strict=True):
        start_node(site, install, name)
    site.wait_until_up(site.names)
    ask(site, TODAY, "submit", site.job(format=2, network={"topology": "line"}))
    site.assert_right()
    stop_nodes(site, ["n2"])  # which leaves its status on the broker
    before = {name: checkpoint(site, name) for name in site.names}

    refused = site.ask("submit", site.job(format=2))
    assert refused.returncode == 2
    assert 'on n0, n2 is too old for method.name = "auto". Upgrade' in refused.stderr
    assert {name: checkpoint(site, name) for name in site.names} == before
    ask(site, release, "collect", "--out", "last")
    site.assert_right(model="last/model.json")


def test_an_old_node_that_comes_up_late_is_named_as_too_old(release, site):
    site.names = site.names[:3]
    site.start_broker()
    for name in site.names[:2]:
        start_node(site, TODAY, name)
    site.wait_until_up(site.names[:2])
    site.submit(forget_after_s=8, format=2)
    wait_for(lambda: (site.folder / "n0/checkpoint").exists(), "the job")
    start_node(site, release, "n2")
    result = site.finish(exit_code=3)
    assert "Without n2 (its edgeopt is too old" in result["message"]
    assert "The edgeopt on n2 is too old" in site.log("submit")
    assert "ACL" not in site.log("submit")
    site.assert_right(site.names[:2])


def test_a_fleet_that_is_rolled_back_after_a_job_of_format_2_works(release, site):
    site.names = site.names[:2]
    site.start_broker()
    for install, version in ((TODAY, 2), (release, 1)):
        for name in site.names:
            start_node(site, install, name)
        site.wait_until_up(site.names)
        ask(site, TODAY, "submit", site.job(format=version), "--out", f"out{version}")
        site.assert_right(model=f"out{version}/model.json")
        stop_nodes(site, site.names)
