"""Formats 1 and 2 of a job, and what `auto` chooses."""

import tomllib

import pytest
from support.fleets import assert_right, fleet_of, made_up, pooled_fit, run, write_csv, write_job
from support.processes import edgeopt as command
from support.processes import read_json

import edgeopt
from edgeopt.errors import InputError
from edgeopt.job.files import build_job, load_job
from edgeopt.job.prepare import for_nodes, prepare, prepare_for_fleet
from edgeopt.output.folder import job_as_toml
from edgeopt.studies.variants import variants

SQUARED = {"model": {"loss": "squared"}}
NEW = [
    {"method": {"name": "newton"}},
    {"method": {"name": "auto"}},
    {"model": {"loss": "poisson"}},
    {"model": {"loss": "huber", "delta": "auto"}},
]


@pytest.mark.parametrize("keys", NEW, ids=str)
def test_a_new_value_needs_format_2(keys):
    assert build_job(SQUARED | keys).format == 2
    with pytest.raises(InputError, match=r"needs format 2.*Set format = 2"):
        build_job(SQUARED | keys | {"format": 1})
    with pytest.raises(InputError, match="needs format 2"):
        build_job(SQUARED | keys, ["format=1"])


@pytest.mark.parametrize(
    ("keys", "expected"),
    [({}, (1, "admm", 1)), ({"format": 1}, (1, "admm", 1)), ({"format": 2}, (2, "newton", "auto"))],
)
def test_each_format_has_its_defaults(tmp_path, keys, expected):
    job = fleet_of(tmp_path, *made_up(), "huber", **keys).job
    assert (job.format, job.method.name, job.model.delta) == expected


def test_an_override_raises_the_format_and_keeps_the_rest_of_the_meaning(tmp_path):
    path = write_job(tmp_path, *made_up(), "huber", format=1)
    compared = variants(load_job(path), ["newton", "admm"], [], 1)
    for file in (load_job(path, ["method.name=newton"]), *compared["newton"], *compared["admm"]):
        assert prepare(file).job.model.delta == 1
    assert edgeopt.run(edgeopt.load_job(path).but(method={"name": "newton"})).details["delta"] is None
    assert load_job(path, ["model.delta=auto"]).job.method.name == "admm"


@pytest.mark.parametrize(
    ("sections", "method"),
    [
        ({}, "newton"),
        ({"network": {"nodes": 3, "fan_in": 2}, "timing": {"period_s": 1}}, "newton"),
        ({"stop": {"tolerance": 1e-9}, "model": {"l1": 0.1}, "method": {"start": [0] * 5}}, "newton"),
        ({"network": {"topology": "ring"}}, "admm"),
        ({"network": {"weights": "lazy-metropolis"}}, "admm"),
        ({"faults": {"message_loss": 0}}, "admm"),
        ({"idling": {"schedule": "none"}}, "admm"),
        ({"stop": {"rounds": 2000}}, "admm"),
        ({"method": {"on_loss": "drop"}}, "admm"),
        ({"model": {"loss": "hinge"}}, "admm"),
    ],
    ids=str,
)
def test_auto_goes_by_the_keys_that_are_set(tmp_path, sections, method):
    prepared = fleet_of(tmp_path, *made_up("logistic"), "logistic", format=2, **sections)
    assert prepared.job.method.name == method
    assert prepared.why_method.startswith(f"auto chose {method}, since")
    assert for_nodes(prepared.job, prepared.plan).format == (1 if method == "admm" else 2)
    table = sections | {"format": 2, "model": {"loss": "logistic"} | sections.get("model", {})}
    sent, _ = prepare_for_fleet(build_job(table, ["network.nodes=3"]))
    assert (sent.format, sent.method.name) == ((1, "admm") if method == "admm" else (2, "auto"))


def test_auto_owns_up_to_a_choice_that_cannot_work():
    with pytest.raises(InputError, match=r"push-sum.*auto chose admm, since the job sets network.directed"):
        edgeopt.Job(format=2, network={"directed": True}, **SQUARED)


def test_the_job_that_newton_writes_reruns_alike(tmp_path):
    rows, targets = made_up()
    first = fleet_of(tmp_path, rows, targets, format=2)
    (tmp_path / "again.toml").write_text(job_as_toml(first.job))
    table = tomllib.loads((tmp_path / "again.toml").read_text())
    assert table["method"] == {"name": "newton"}
    assert "topology" not in table["network"]
    outcome = run(prepare(load_job(tmp_path / "again.toml")))
    assert outcome.verdict.fit == run(first).verdict.fit
    assert_right(outcome, pooled_fit(rows, targets), 4)


def test_fit_shows_a_run_of_newton_as_it_was(tmp_path):
    write_csv(tmp_path / "rows.csv", *made_up())
    done = command("fit", "rows.csv", "--target", "y", "--loss", "huber", "--engine", "array", cwd=tmp_path)
    result, page = read_json(tmp_path / "out/result.json"), (tmp_path / "out/report.html").read_text()
    assert (result["method"], result["status"]) == ("newton", "converged")
    assert f"{result['rounds']} steps ({result['sums']} fleet-wide sums)" in done.stdout
    assert f"delta = {result['delta']:.4g}" in done.stdout
    assert "auto chose newton" in done.stderr
    for absent in ("ring,", "nodes differ", "disagreement of", ">Links<", "rounds awake"):
        assert absent not in done.stdout + done.stderr + page
    assert tomllib.loads((tmp_path / "out/job.toml").read_text())["format"] == 2


def test_an_early_end_is_not_blamed_on_the_round_limit():
    rows, _ = made_up()
    with pytest.warns(edgeopt.EdgeoptWarning, match=r"Not converged after \d+ steps.*separable"):
        edgeopt.run(edgeopt.Job(format=2, model={"loss": "logistic", "l2": 0}), rows, rows[:, 0] > 0)


PLUGINS = """
from dataclasses import dataclass
import edgeopt
from edgeopt.core.methods.dgd import Dgd

@dataclass(frozen=True)
class Own(Dgd):
    pass

class Mean(edgeopt.Objective):
    start = {"mean": 0.0}
    def value(self, x, rows):
        return ((rows[:, 0] - x[0]) ** 2).sum() / 2
    def gradient(self, x, rows):
        return [(x[0] - rows[:, 0]).sum()]
"""


@pytest.fixture
def early_plugins(tmp_path, monkeypatch):
    """A package from before format 2, which took the names that format 2 has built in."""
    (info := tmp_path / "early-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: early\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[edgeopt.methods]\nnewton = early:Own\nauto = early:Own\n[edgeopt.objectives]\npoisson = early:Mean\n"
    )
    (tmp_path / "early.py").write_text(PLUGINS)
    monkeypatch.syspath_prepend(tmp_path)


@pytest.mark.parametrize("name", ["newton", "auto"])
def test_a_plugged_method_keeps_its_name_in_format_1(tmp_path, early_plugins, name):
    for keys, kind in ({}, "Own"), ({"format": 1}, "Own"), ({"format": 2}, "Newton"):
        assert (
            type(fleet_of(tmp_path, *made_up(), method={"name": name}, **keys).plan.method).__name__ == kind
        )


def test_a_plugged_objective_keeps_its_name_in_format_1(early_plugins):
    targets = made_up()[1]
    model = edgeopt.run(edgeopt.Job(model={"loss": "poisson"}), {"y": targets}).model
    assert (model.format, model.predicts, model.weights) == (1, False, pytest.approx([targets.mean()]))
