"""Files that a release wrote open whole today, and it reads today's plain models."""

import csv
import io
import shutil
import tomllib

import numpy as np
import pytest
import tomli_w
from support import rendered
from support.processes import read_json

import edgeopt

from .comparing import assert_kept, without
from .installing import TODAY
from .programs.common import made_up

pytestmark = pytest.mark.slow

JOBS = {
    "softmax on simulated boards": {
        "data": {"target": "level", "categorical": ["floor"], "exclude": ["y"], "encoding": "cp1251"},
        "model": {"loss": "softmax", "l2": 0.05, "class_weight": {"high": 2}},
        "network": {"nodes": ["hall", "attic"], "edges": [["hall", "attic"]], "fan_in": 4},
        "devices": {"board": "pi-4b", "battery_wh": 5.0, "nodes": {"attic": {"board": "pi-zero-2w"}}},
        "scenario": [{"at_s": 3000, "event": "power_cut", "nodes": ["attic"], "for_s": 5}],
    },
    "huber with faults": {
        "seed": 3,
        "data": {"target": "y", "features": ["a", "b"], "split": "sorted", "holdout": 0.2},
        "model": {"loss": "huber", "delta": 0.5, "box": [0.0, float("inf")]},
        "network": {"nodes": 6, "topology": "regular", "degree": 3},
        "method": {"name": "dgd", "decay": 0.5, "on_loss": "resend", "start": [0.1, 0.2, 0.3]},
        "idling": {"schedule": "geometric", "ratio": 0.9},
        "faults": {"link_failure": 0.1, "message_loss": {"n0": 0.3, "default": 0.05}},
        "stop": {"rounds": 40, "tolerance": 0},
    },
}
# Of result.json. These keys must stay, but hold wording, times, or what the stopping rule's sums decide.
UNPINNED = {
    *("message", "warnings", "columns_left_out", "seconds", "simulated_s", "energy_j", "energy_by_cause_j"),
    *("error", "messages_sent", "bytes_sent", "repair_messages", "repair_bytes"),
}


@pytest.fixture
def folder(tmp_path):
    rows, targets = made_up()
    rows[5, 0] = -200  # marks a missing value
    columns = dict(zip("abc", rows.T, strict=True)) | {
        "floor": np.resize(["ground", "first", "top"], len(rows)),
        "y": targets["squared"],
        "busy": targets["logistic"],
        "level": targets["softmax"],
    }
    with (tmp_path / "rows.csv").open("w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
    return tmp_path


def table_of(text):
    def value(cell):
        try:
            return float(cell)
        except ValueError:
            return cell

    return [{name: value(cell) for name, cell in row.items()} for row in csv.DictReader(io.StringIO(text))]


def pinned(table):
    return {
        key: "present" if key in UNPINNED else pinned(value) if isinstance(value, dict) else value
        for key, value in table.items()
    }


def files_of(out):
    return {
        "job": tomllib.loads((out / "job.toml").read_text()),
        "model": read_json(out / "model.json"),
        "result": pinned(read_json(out / "result.json")),
        "history": table_of((out / "history.csv").read_text()),
    }


def assert_both_predict_alike(release, folder, model):
    old, new = (table_of(side.edgeopt("predict", model, "rows.csv", cwd=folder)) for side in (release, TODAY))
    assert len(old) == 120
    assert_kept(old, new)


def assert_run_opens_whole(release, folder, engine):
    """Run the job that the release filled in, and use the model that it wrote."""
    TODAY.edgeopt("run", "old/job.toml", "--engine", engine, "--out", "new", cwd=folder)
    assert_kept(files_of(folder / "old"), files_of(folder / "new"))
    edgeopt.load_model(folder / "old/model.json").save(folder / "again.json")
    assert_kept(read_json(folder / "old/model.json"), read_json(folder / "again.json"))
    assert_both_predict_alike(release, folder, "old/model.json")


@pytest.mark.parametrize("name", JOBS)
def test_the_files_of_run(release, folder, name):
    job = JOBS[name] | {"data": JOBS[name]["data"] | {"path": "rows.csv", "missing": [-200]}}
    engine = "sim" if "devices" in job else "array"
    (folder / "fit.toml").write_text(tomli_w.dumps(job))
    release.edgeopt("run", "fit.toml", "--engine", engine, "--out", "old", cwd=folder)
    assert_run_opens_whole(release, folder, engine)


def test_the_files_of_fit(release, folder):
    options = "--target busy --exclude y --missing -200 --l1 0.01 --class-weight balanced --nodes 3"
    release.edgeopt("fit", "rows.csv", *options.split(), "--engine", "array", "--out", "old", cwd=folder)
    assert_run_opens_whole(release, folder, "array")


@pytest.mark.parametrize("options", ["--target y", "--target busy --exclude y"])
def test_the_release_reads_a_new_plain_model(release, folder, options):
    TODAY.edgeopt("fit", "rows.csv", *options.split(), "--missing", "-200", "--engine", "array", cwd=folder)
    assert_both_predict_alike(release, folder, "out/model.json")


def test_the_release_refuses_a_model_of_counts(release, folder):
    (folder / "counts.csv").write_text("a,y\n" + "".join(f"{row},{row % 5}\n" for row in range(40)))
    TODAY.edgeopt("fit", "counts.csv", "--target", "y", "--loss", "poisson", "--engine", "array", cwd=folder)
    with pytest.raises(AssertionError, match=r"has format 2.*Upgrade edgeopt"):
        release.edgeopt("predict", "out/model.json", "counts.csv", cwd=folder)


def test_a_fleet_that_the_release_rendered(release, site):
    """Its secrets are kept, and today's nodes and workstation run on its files, with TLS and passwords."""
    site.names = site.names[:2]
    nodes = {name: {"ssh": "localhost", "data": str(site.folder / f"{name}.csv")} for name in site.names}
    broker = {"host": "127.0.0.1", "port": site.port, "tls": True, "passwords": True}
    fleet = {"format": 1, "fleet": "house", "secrets": "secrets", "broker": broker, "nodes": nodes}
    (site.folder / "fleet.toml").write_text(tomli_w.dumps(fleet))
    release.edgeopt("deploy", "render", "fleet.toml", "--out", "files", cwd=site.folder)
    secrets = read_json(site.folder / "secrets/secrets.json")

    old, new = site.folder / "files", shutil.copytree(site.folder / "files", site.folder / "again")
    TODAY.edgeopt("deploy", "render", "fleet.toml", "--out", new, cwd=site.folder)
    assert_kept(without(secrets, "format"), read_json(site.folder / "secrets/secrets.json"))
    for name in ("broker/broker.key", "broker/broker.crt", "nodes/n0/ca.crt", "nodes/n0/password"):
        assert (new / name).read_bytes() == (old / name).read_bytes(), name

    rendered.start_broker(site)
    for name in site.names:
        rendered.start_node(site, name, [TODAY.node])
    TODAY.edgeopt("submit", site.job(), "fleet.toml", cwd=site.folder)
    site.assert_right()
