"""Job files: what they mean, and the one message that a wrong one gets."""

import numpy as np
import pytest
from support.fleets import fleet_of, made_up, write_csv, write_job

from edgeopt.errors import InputError
from edgeopt.job.files import load_job
from edgeopt.job.prepare import prepare
from edgeopt.output.folder import job_as_toml
from edgeopt.transport.address import Address, Credentials, parse_addresses

MISTAKES = {
    "model.l22=1": 'model.l22 is not a key. Did you mean "l2"?',
    "netwrk.nodes=3": 'netwrk is not a key. Did you mean "network"?',
    "stop.l2=1": "stop.l2 is not a key. It belongs under [model].",
    "model=3": "model must be a section",
    "model.loss=logistc": 'Did you mean "logistic"?',
    "model.l2=-1": "model.l2 = -1 is not valid",
    "model.l2=nan": "model.l2 = NaN is not valid",
    "model.intercept=yes": 'model.intercept = "yes" is not valid',
    "model.l1=-0.1": "model.l1 = -0.1 is not valid",
    "devices.bord=pi-5": 'Did you mean "board"?',
    "devices.nodes.n9.board=pi-5": 'devices.nodes: there is no node "n9"',
    "devices.nodes.n1.batery_wh=1": "devices.nodes.n1.batery_wh is not a key",
    "devices.solar_w=1": "needs a battery",
    "scenario=[{at_s=1, event='power_cutt'}]": 'scenario 1: event = "power_cutt" is not available',
    "scenario=[{at_s=1, event='power_cut'}]": "scenario 1: power_cut needs nodes",
    "scenario=[{at_s=1, event='broker_restart', ppm=1}]": "broker_restart takes no ppm",
    "network.range=3": "network.positions",
    "format=3": "Upgrade edgeopt",
    "method.name=adm": 'Did you mean "admm"?',
    "method.step=0.1": "method.step is not a key of admm",
    "method={name='dgd', step=0}": "method.step = 0 is not valid",
    "data.path=nothing.csv": "nothing.csv: no such file",
    "data.path=['rows.csv', './rows.csv']": "twice",
    "data.target=yy": '"yy"',
    "data.split_by=c0": "Keep one",
    "model.loss=logistic": "this loss takes two",
    "network.nodes=0": "network.nodes = 0 is not valid",
    "network.nodes=161": "161 nodes cannot share the 160 usable rows",
    "network.nodes=['a', 'a']": 'Two nodes would be named "a"',
    "network={nodes=4, edges=[['n0', 'n1'], ['n2', 'n3']]}": "in 2 pieces, and no path joins n2, n3 to n0, n1",
    "network.edges=[['n0', 'n11']]": 'network.edges: there is no node "n11"',
    "network.edges=[['n0', 'n0']]": "to itself",
    "network={topology='ring', edges=[]}": "Keep one",
    "network.degree=3": 'applies only to topology = "regular"',
    "network={nodes=5, topology='regular', degree=3}": "network.degree",
    "network={topology='geometric', radius=0.01}": "network.radius",
    "network={nodes=2, weights=[[0.5, 0.5], [0.4, 0.6]]}": "must be symmetric",
    "network={nodes=2, weights=[[0.5, 0.4], [0.4, 0.5]]}": "sum to 1",
    "network.weights=[[1]]": "give 8 rows",
    "faults.message_loss=30": "from 0 to 1",
    "faults.message_loss.n9=0.1": 'faults.message_loss: there is no node "n9"',
    "stop.rounds": "section.key=value",
}


@pytest.mark.parametrize("setting", MISTAKES)
def test_a_mistake_is_named(tmp_path, setting):
    with pytest.raises(InputError) as error:
        prepare(load_job(write_job(tmp_path, *made_up()), [setting]))
    assert MISTAKES[setting] in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[data\n", "line 1"),
        ("", "model.loss is missing"),
        ("name = ''\nmodel.loss = 'squared'", "1 character"),
    ],
)
def test_a_broken_file_is_named(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=rf"a\.toml: .*{message}"):
        prepare(load_job(tmp_path / "a.toml"))


def test_one_label_and_huge_values_are_refused(tmp_path):
    rows, targets = made_up()
    with pytest.raises(InputError, match=r'rows\.csv, column "y": the target never varies: .* one label 1'):
        fleet_of(tmp_path, rows, np.ones(len(rows)), "logistic")
    with pytest.raises(InputError, match='column "c1": values of size'):
        fleet_of(tmp_path, rows * [1, 1e200, 1, 1], targets)


@pytest.mark.parametrize("split", ["contiguous", "sorted", "random"])
def test_splits(tmp_path, split):
    rows, targets = made_up(count=10)
    fleet = fleet_of(tmp_path, rows, targets, data={"split": split}, network={"nodes": 3})
    shared = [target for shard in fleet.shards for target in shard.targets]
    assert [len(shard.targets) for shard in fleet.shards] == [4, 3, 3]
    assert sorted(shared) == sorted(targets)
    assert (shared == list(targets), shared == sorted(targets)) == (split == "contiguous", split == "sorted")


def test_a_node_for_each_value_of_a_column(tmp_path):
    (tmp_path / "a.csv").write_text("room,x,y\nhall,1,2\nattic,2,3\nhall,4,1\n")
    (tmp_path / "a.toml").write_text(
        "data = {path='a.csv', target='y', split_by='room'}\nmodel.loss='squared'"
    )
    fleet = prepare(load_job(tmp_path / "a.toml"))
    assert fleet.plan.names == ("hall", "attic")
    assert [shard.targets.tolist() for shard in fleet.shards] == [[2, 1], [3]]
    assert "give those rows away" in fleet.warnings[-1]


def test_a_list_of_names_orders_or_renames_the_files(tmp_path):
    job = write_job(tmp_path / "odd [folder]", *made_up(), cuts=[10])
    for names, sizes in [(["n1", "n0"], [150, 10]), (["a", "b"], [10, 150])]:
        fleet = prepare(load_job(job, [f"network.nodes={names}"]))
        assert (list(fleet.plan.names), [len(shard.targets) for shard in fleet.shards]) == (names, sizes)
    with pytest.raises(InputError, match="asks for 8"):
        prepare(load_job(job, ["network.nodes=8"]))


def test_a_job_saved_on_windows(tmp_path):
    (tmp_path / "sub").mkdir()
    write_csv(tmp_path / "sub" / "a.csv", *made_up())
    text = "\ufeff[data]\r\npath = 'sub\\a.csv'\r\ntarget = 'y'\r\n[model]\r\nloss = 'squared'\r\n"
    (tmp_path / "a.toml").write_bytes(text.encode())
    assert prepare(load_job(tmp_path / "a.toml")).rows_used == 160


@pytest.mark.parametrize("cuts", [None, [], [40, 90]])
def test_the_filled_job_describes_the_same_fleet(tmp_path, cuts):
    fleet = fleet_of(tmp_path / "a", *made_up(), cuts=cuts, method={"name": "dgd"})
    (tmp_path / "filled.toml").write_text(job_as_toml(fleet.job))
    again = prepare(load_job(tmp_path / "filled.toml"))
    assert again.plan.names == fleet.plan.names
    assert all((a.rows == b.rows).all() for a, b in zip(again.shards, fleet.shards, strict=True))
    assert (again.job.method.on_loss, again.job.network.topology) == ("hold", "ring")


def test_broker_addresses():
    def parse_address(url):
        return parse_addresses([url], Credentials())[0]

    assert parse_address("hub") == Address("hub", 1883)
    assert parse_address("mqtt://ann@[::1]:1884") == Address("::1", 1884, "ann")
    for url in ["mqtt://ann:sesame@hub", "http://hub", "mqtt://hub:x", "mqtt://", "mqtt://a..b"]:
        with pytest.raises(InputError, match="broker: ") as error:
            parse_address(url)
        assert "sesame" not in str(error.value)
