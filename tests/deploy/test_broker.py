"""A real Mosquitto on the rendered configuration."""

import asyncio
import json
from dataclasses import replace

import pytest
from support import rendered
from support.devices import NODE
from support.processes import EDGEOPT, edgeopt, read_until, running

from edgeopt.node.settings import load_settings
from edgeopt.transport import mqtt
from edgeopt.transport.port import Message, TransportError
from edgeopt_deploy.access import open_fleet


@pytest.fixture
def site(site):
    rendered.render(site)
    site.broker = rendered.start_broker(site)
    return site


def address_of(site, name):
    return load_settings(site.folder / f"files/nodes/{name}/node.toml").brokers[0]


async def assert_refused(address):
    with pytest.raises(TransportError, match=r"refused (a client|the user)"):
        async with mqtt.connect([address]):
            pass


async def passed_on(address, topics, last):
    """The broker keeps one client's order, so what has not come before `last` was denied."""
    async with asyncio.timeout(30), mqtt.connect([address]) as connection:
        await connection.subscribe(["#"])
        for topic in [*topics, last]:
            await connection.publish(Message(topic, b"x"))
        heard = []
        async for message in connection.messages():
            if message.topic == last:
                return heard
            heard.append(message.topic)
    raise AssertionError("the connection ended")


async def test_strangers_are_refused_and_each_user_writes_only_its_own_topics(site):
    node, (operator,) = address_of(site, "n0"), open_fleet(site.folder / "fleet.toml")[1]
    await assert_refused(replace(node, username=None, password=None))
    await assert_refused(replace(node, username="n1"))
    own, job = "edgeopt/house/n0/any/depth/0", "edgeopt/house/@job"
    topics = [own, job, "edgeopt/house/n1/status", "edgeopt/house/n00/status", "edgeopt/barn/n0/status"]
    assert await passed_on(node, [*topics, "edgeopt/house/@call"], "edgeopt/house/n0/status") == [own]
    assert await passed_on(operator, topics, "edgeopt/house/@call") == [job]


async def test_a_revoked_device_is_out(site):
    lost, other = address_of(site, "n0"), address_of(site, "n1")
    done = edgeopt("deploy", "revoke", "fleet.toml", "n0", cwd=site.folder)
    assert done.returncode == 1 and "until you give your broker the new one" in done.stdout
    site.broker.kill()
    site.broker.wait()
    rendered.render(site)
    rendered.start_broker(site)
    await assert_refused(lost)
    for address in (other, address_of(site, "n0")):
        own = f"edgeopt/house/{address.username}/status"
        assert await passed_on(address, [own + "/1"], own) == [own + "/1"]


@pytest.mark.slow
def test_a_job_and_the_fleet_commands_with_only_the_inventory(site):
    def ask(*arguments):
        done = edgeopt(*arguments, "fleet.toml", cwd=site.folder)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert {node["state"] for node in json.loads(ask("status", "--json"))["nodes"].values()} == {"silent"}
    for name in site.names:
        rendered.start_node(site, name, NODE)
    ask("submit", "--detach", site.job())
    ask("collect")
    site.assert_right()
    ask("submit", "--detach", site.job(stop={"rounds": 10**6, "tolerance": 0}, timing={"period_s": 0.5}))
    with running(*EDGEOPT, "watch", "fleet.toml", "--json", cwd=site.folder) as watch:
        read_until(watch.stdout, lambda line: json.loads(line)["running"])
        ask("stop")
        assert not json.loads(watch.communicate(timeout=60)[0].splitlines()[-1])["running"]
