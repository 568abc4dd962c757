"""Runs over real brokers, watched and disturbed from outside."""

import asyncio
import socket
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest
from support.fleets import assert_right, fleet_of, made_up, pooled_fit, run, standardised, write_job
from support.processes import edgeopt, program, read_until, running, started_broker, wait_for
from support.proxy import proxied

from edgeopt.transport.broker import free_port


async def test_messages_really_dropped_delayed_and_repeated(tmp_path, broker):
    rows, targets = made_up("logistic")
    fleet = fleet_of(tmp_path, rows, targets, "logistic", timing={"deadline_s": 0.2})
    async with proxied(broker, drop=0.2, delay=0.1, repeat=0.1) as proxy:
        outcome = await asyncio.to_thread(run, fleet, "mqtt", proxy.address)
    assert_right(outcome, pooled_fit(rows, targets, "logistic"), 4)
    assert min(proxy.counts[fate] for fate in ("dropped", "delayed", "repeated")) > 50


async def test_nodes_reconnect_when_their_connections_are_cut(tmp_path, broker):
    rows, targets = made_up()
    async with proxied(broker) as proxy:
        job = asyncio.create_task(
            asyncio.to_thread(run, fleet_of(tmp_path, rows, targets), "mqtt", proxy.address)
        )
        await asyncio.to_thread(wait_for, lambda: proxy.counts["passed"] > 200, "the rounds to begin")
        proxy.cut()
        assert_right(await job, pooled_fit(rows, targets), 4)
    assert len(proxy.writers) >= 2 * 16


async def test_a_broker_that_goes_for_good_is_named(tmp_path, mosquitto):
    fleet = fleet_of(
        tmp_path, *made_up(), timing={"forget_after_s": 2}, stop={"rounds": 10**6, "tolerance": 0}
    )
    async with proxied(mosquitto) as proxy:
        job = asyncio.create_task(asyncio.to_thread(run, fleet, "mqtt", proxy.address))
        await asyncio.to_thread(wait_for, lambda: proxy.counts["passed"] > 200, "the rounds to begin")
    outcome = await job
    assert outcome.status == "partitioned"
    assert str(proxy.address) in outcome.trouble


def mosquitto_client(name, address, *arguments):
    return [program(name), "-h", address.host, "-p", str(address.port), *arguments]


def test_a_listener_sees_the_rounds_and_no_row(tmp_path):
    rows, targets = made_up()
    fleet = fleet_of(tmp_path, rows, targets, stop={"rounds": 12, "tolerance": 0})
    with started_broker("mosquitto") as address, (tmp_path / "heard").open("w") as log:

        def mark(word):
            subprocess.run(mosquitto_client("mosquitto_pub", address, "-t", word, "-m", "."), check=True)
            return word in (tmp_path / "heard").read_text()

        with running(*mosquitto_client("mosquitto_sub", address, "-t", "#", "-F", "%t %x"), stdout=log):
            wait_for(lambda: mark("before"), "the listener")
            run(fleet, "mqtt", address)
            wait_for(lambda: mark("after"), "the last message")
    heard = [
        line.split() for line in (tmp_path / "heard").read_text().splitlines() if line.startswith("edgeopt/")
    ]
    rounds = {(topic.split("/")[2], bytes.fromhex(text)[4]) for topic, text in heard if "/round" in topic}
    assert rounds == {(f"n{node}", k) for node in range(8) for k in range(12)}
    everything = b"".join(bytes.fromhex(text) for _, text in heard)
    for value in [*rows.ravel(), *standardised(rows).ravel(), *targets]:
        assert struct.pack("<d", value)[2:] not in everything


def test_two_runs_share_a_broker_and_leave_nothing(tmp_path, broker):
    data = [made_up(seed=seed) for seed in (1, 2)]
    fleets = [fleet_of(tmp_path / str(n), *both, timing={"period_s": 0.01}) for n, both in enumerate(data)]
    with ThreadPoolExecutor() as pool:
        outcomes = list(pool.map(lambda fleet: run(fleet, "mqtt", broker), fleets))
    for outcome, both in zip(outcomes, data, strict=True):
        assert_right(outcome, pooled_fit(*both), 4)
    listen = mosquitto_client("mosquitto_sub", broker, "-t", "edgeopt/#", "-F", "%t", "-W", "1")
    assert subprocess.run(listen, capture_output=True, text=True).stdout == ""


@pytest.mark.parametrize("listens", [False, True], ids=["closed port", "silent server"])
def test_a_broker_that_does_not_answer_is_named(tmp_path, listens):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listens:
            server.listen()
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        done = edgeopt("run", write_job(tmp_path, *made_up()), "--broker", url, cwd=tmp_path)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith(f"error: The broker at {url} does not answer")
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "out").exists()


def test_passwords_and_acls(tmp_path):
    port, passwords, acl = free_port(), tmp_path / "passwords", tmp_path / "acl"
    passwords.write_text("ann:sesame\nbob:sesame\n")
    subprocess.run([program("mosquitto_passwd"), "-U", passwords], check=True)
    acl.write_text("user ann\ntopic edgeopt/#\n")
    settings = f"listener {port} 127.0.0.1\npassword_file {passwords}\nacl_file {acl}\n"
    (tmp_path / "broker.conf").write_text(settings + "set_tcp_nodelay true\nuser root\n")
    job = write_job(tmp_path, *made_up())

    def attempt(user, password):
        url = f"mqtt://{user}@127.0.0.1:{port}"
        done = edgeopt("run", job, "--broker", url, cwd=tmp_path, EDGEOPT_PASSWORD=password)
        assert password not in done.stdout + done.stderr
        return done.returncode, done.stderr.splitlines()[-1]

    with running(program("mosquitto"), "-c", tmp_path / "broker.conf") as broker:
        read_until(broker.stderr, lambda line: "running" in line)
        good, wrong, denied = attempt("ann", "sesame"), attempt("ann", "barley"), attempt("bob", "sesame")
    assert (good[0], wrong[0], denied[0]) == (0, 1, 1)
    assert "refused the connection" in wrong[1]
    assert "ACL" in denied[1]
