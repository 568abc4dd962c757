"""What a vector of 120 features costs Mosquitto, and its bytes on the wire. Needs mosquitto on PATH.

python benchmarks/broker_cost.py [REPEATS]

Each of 32 clients sends a vector and waits for those of its neighbours, as the nodes do in a round.
"""

import asyncio
import sys
from contextlib import AsyncExitStack
from pathlib import Path

import numpy as np
from support import FEATURES, cpu_s, mosquitto, spread

from edgeopt.protocol import wire
from edgeopt.protocol.topics import FleetTopics, ViewTopics
from edgeopt.transport import mqtt
from edgeopt.transport.address import Address
from edgeopt.transport.port import Connection

CLIENTS, ROUNDS, DEGREES = 32, 100, (2, 4, 8)
TOPICS = ViewTopics(FleetTopics("house"), "01234567", 0, [(f"kitchen-{n}", n) for n in range(CLIENTS)])


def usage(pid: int) -> np.ndarray:
    """Return the broker's processor time, and the bytes that it has read."""
    return np.array([cpu_s(pid), int(Path(f"/proc/{pid}/io").read_text().split()[1])])


async def play(node: int, connection: Connection, degree: int) -> None:
    messages, slot = connection.messages(), wire.Slot(wire.Kind.ROUND, 0, 0)
    (message,) = wire.encode(TOPICS.topic(node, "round"), slot, np.ones(FEATURES))
    for _ in range(ROUNDS):
        await connection.publish(message)
        for _ in range(degree):
            await anext(messages)


async def cost(broker: Address, pid: int, degree: int) -> np.ndarray:
    async with AsyncExitStack() as stack:
        clients = [await stack.enter_async_context(mqtt.connect([broker])) for _ in range(CLIENTS)]
        steps = [sign * step for step in range(1, degree // 2 + 1) for sign in (1, -1)]
        for node, client in enumerate(clients):
            await client.subscribe(TOPICS.broadcasts((node + step) % CLIENTS for step in steps))
        before = usage(pid)
        await asyncio.gather(*(play(node, client, degree) for node, client in enumerate(clients)))
        return (usage(pid) - before) / (CLIENTS * ROUNDS)


def main(repeats: int) -> None:
    print("| neighbours | broker's CPU a vector, µs | node rounds a second on one core |\n|---:|---:|---:|")
    with mosquitto() as (broker, pid):
        for degree in DEGREES:
            seconds, size = np.transpose([asyncio.run(cost(broker, pid, degree)) for _ in range(repeats)])
            print(
                f"| {degree} | {spread(1e6 * seconds, '.0f')} | {1 / np.median(seconds):,.0f} |", flush=True
            )
    over = np.median(size) / (8 * FEATURES) - 1
    print(
        f"\nA vector is {np.median(size):,.0f} bytes of MQTT, {over:.1%} over its {8 * FEATURES} of values."
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
