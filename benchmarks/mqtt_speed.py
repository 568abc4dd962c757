"""Rounds a second of the mqtt engine on a ring of 8, beside a bare aiomqtt loop. Needs mosquitto on PATH.

python benchmarks/mqtt_speed.py [PAIRS]

The bare loop sends and awaits the rounds' messages, and computes nothing. The engine also takes its
gradients, checks what it hears, and runs its membership and its stopping rule.
"""

import asyncio
import socket
import sys
import time
from collections.abc import Callable
from contextlib import AsyncExitStack

import aiomqtt
import numpy as np
import structlog
from support import FEATURES, dgd_fleet, mosquitto, spread

from edgeopt.core.counts import HEADER_BYTES
from edgeopt.core.solver import Solver
from edgeopt.engines import mqtt
from edgeopt.engines.engine import Controls
from edgeopt.transport.address import Address

NODES, WARM_UP, ROUNDS = 8, 20, 1000
Mark = Callable[[int], None]


def engine(broker: Address, mark: Mark) -> None:
    def observe(solver: Solver) -> None:
        if solver.block.start == 0:
            mark(solver.round)

    outcome = mqtt.run(dgd_fleet(NODES, WARM_UP + ROUNDS), Controls([broker], observe=observe))
    assert outcome.status == "completed" and not outcome.count("messages_lost").any()


async def bare(broker: Address, mark: Mark) -> None:
    topics = [f"edgeopt/run-01234567/n{node}/01234567/0/round" for node in range(NODES)]
    payload, no_delay = bytes(HEADER_BYTES + 8 * FEATURES), [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]

    async def play(node: int, client: aiomqtt.Client) -> None:
        for k in range(WARM_UP + ROUNDS):
            await client.publish(topics[node], payload)
            await anext(client.messages)
            await anext(client.messages)
            if node == 0:
                mark(k + 1)

    async with AsyncExitStack() as stack:
        clients = [aiomqtt.Client(broker.host, broker.port, socket_options=no_delay) for _ in topics]
        for node, client in enumerate(clients):
            await stack.enter_async_context(client)
            await client.subscribe([(topics[node - 1], 0), (topics[(node + 1) % NODES], 0)])
        await asyncio.gather(*map(play, range(NODES), clients))


def rates(run: Callable[[Mark], None]) -> np.ndarray:
    """Return rounds a second, and rounds a second of this process's CPU."""
    marks = {}

    def mark(k: int) -> None:
        if k in (WARM_UP, WARM_UP + ROUNDS):
            marks[k] = np.array([time.perf_counter(), time.process_time()])

    run(mark)
    return ROUNDS / (marks[WARM_UP + ROUNDS] - marks[WARM_UP])


def main(pairs: int) -> None:
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    with mosquitto() as (broker, _):
        runs = [lambda mark: asyncio.run(bare(broker, mark)), lambda mark: engine(broker, mark)]
        theirs, ours = np.array([[rates(run) for run in runs] for _ in range(pairs)]).transpose(1, 2, 0)
    print("| rounds a second | bare aiomqtt | edgeopt | ratio |\n|---|---:|---:|---:|")
    for clock, a, b in zip(("of wall time", "of CPU time"), theirs, ours, strict=True):
        print(f"| {clock} | {spread(a, '.0f')} | {spread(b, '.0f')} | {spread(b / a, '.2f')} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
