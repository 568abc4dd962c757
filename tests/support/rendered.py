"""A `Site` that runs on the files of `edgeopt deploy render`."""

import tomllib

import tomli_w

from edgeopt_deploy import commands
from support.processes import program, running, wait_for


def render(site):
    nodes = {name: {"ssh": "localhost", "data": str(site.folder / f"{name}.csv")} for name in site.names}
    table = {"fleet": "house", "broker": {"host": "127.0.0.1", "port": site.port}, "nodes": nodes}
    (site.folder / "fleet.toml").write_text(tomli_w.dumps(table))
    commands.render(site.folder / "fleet.toml", site.folder / "files")


def start_broker(site):
    """As rendered, but on loopback alone, and as whoever owns the files."""
    folder = site.folder / "files/broker"
    text = (folder / "mosquitto.conf").read_text()
    (folder / "test.conf").write_text(
        "user root\n" + text.replace(f" {site.port}\n", f" {site.port} 127.0.0.1\n")
    )
    log = site.enter_context((site.folder / "broker.log").open("w"))
    broker = site.enter_context(running(program("mosquitto"), "-c", "test.conf", cwd=folder, stderr=log))
    wait_for(lambda: "running" in site.log("broker"), "the broker")
    return broker


def start_node(site, name, command):
    file = site.folder / f"files/nodes/{name}/node.toml"
    file.write_text(tomli_w.dumps(tomllib.loads(file.read_text()) | {"state_dir": str(site.folder / name)}))
    site.spawn(name, *command, file)
