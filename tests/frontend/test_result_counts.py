"""What a result says of each link, and of the columns and rows that were not used."""

import numpy as np
import pytest
from support.fleets import fleet_of, made_up, run
from support.processes import read_json, wait_for

from edgeopt.core.rng import Purpose, uniform
from edgeopt.job.files import load_job
from edgeopt.job.prepare import prepare
from edgeopt.output.result import build_result

ROUNDS = 40
FAULTS = {"message_loss": {"n0": 0.6}, "link_failure": {"n1": {"n2": 0.5}}}
JOB = '[data]\npath = "n?.csv"\ntarget = "y"\n[model]\nloss = "squared"\n[network]\nnodes = ["n1", "n0"]\n'


def drawn(purpose, a, b, probability):
    return sum(uniform(0, purpose, np.array([(a << 32) + b]), k, 0)[0] < probability for k in range(ROUNDS))


def assert_counted_as_drawn(nodes):
    """On a line of n0, n1, n2 and n3, with one exchange a round."""
    lost, down = drawn(Purpose.MESSAGE_LOSS, 0, 1, 0.6), drawn(Purpose.LINK_FAILURE, 1, 2, 0.5)
    assert 0 < lost < ROUNDS and 0 < down < ROUNDS
    assert {name: (own["heard_from"], own["lost_from"], own["down_from"]) for name, own in nodes.items()} == {
        "n0": ({"n1": ROUNDS}, {}, {}),
        "n1": ({"n0": ROUNDS - lost, "n2": ROUNDS - down}, {"n0": lost}, {"n2": down}),
        "n2": ({"n1": ROUNDS - down, "n3": ROUNDS}, {}, {"n1": down}),
        "n3": ({"n2": ROUNDS}, {}, {}),
    }


def sections(**network):
    return {
        "network": {"topology": "line", **network},
        "faults": FAULTS,
        "stop": {"rounds": ROUNDS, "tolerance": 0},
        "timing": {"deadline_s": 1e5},
    }


def untidy(path, column, cell):
    """Add a column, and two rows without a target."""
    header, *lines = path.read_text().splitlines()
    lines = [*lines[:5], "1,2,3,4,NA", "1,2,3,4,NA", *lines[5:]]
    path.write_text("\n".join([f"{column},{header}", *(f"{cell},{line}" for line in lines)]) + "\n")


@pytest.mark.parametrize("engine", ["array", "sim", "mqtt"])
def test_losses_are_counted_by_link(tmp_path, engine, mosquitto):
    fleet = fleet_of(tmp_path, *made_up(), **sections(nodes=4))
    outcome = run(fleet, engine, mosquitto if engine == "mqtt" else None)
    assert_counted_as_drawn({name: dict(node) for name, node in outcome.nodes.items()})


@pytest.mark.parametrize("engine", ["array", "sim"])
def test_skipped_rows_belong_to_the_node_whose_file_had_them(site, engine):
    for name in ("n2", "n3"):
        (site.folder / f"{name}.csv").unlink()
    untidy(site.folder / "n0.csv", "room", "hall")
    (site.folder / "job.toml").write_text(JOB)
    fleet = prepare(load_job(site.folder / "job.toml"))
    result = build_result(fleet.job, run(fleet, engine), engine, [])
    assert result.rows_skipped_by_node == {"n0": 2, "n1": 0}
    assert list(result.columns_left_out) == ["room"]


@pytest.mark.slow
def test_collect_gets_it_all_from_nodes_that_have_restarted_since(site):
    untidy(site.folder / "n2.csv", "room", "hall")
    site.start_all()
    assert site.ask("submit", site.job(**sections()), "--out", "first").returncode == 0
    site.kill("n1")
    site.kill("n2")
    for name in ("n1", "n2"):
        (site.folder / f"{name}.log").unlink()
        site.start_node(name)
    site.wait_until_up(["n1", "n2"])

    def collected():
        assert site.ask("collect").returncode == 0
        result = read_json(site.folder / "out/result.json")
        return len(result["nodes"]) == 4 and result

    result = wait_for(collected, "all four reports")
    assert_counted_as_drawn(result["nodes"])
    assert result["rows_skipped_by_node"] == {"n0": 0, "n1": 0, "n2": 2, "n3": 0}
    assert result["columns_left_out"]["room"].startswith("on n2: text")
    assert "on n2: text" in (site.folder / "out/report.html").read_text()
