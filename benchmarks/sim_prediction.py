"""The simulator's time for a round, beside that measured through a real Mosquitto behind a delaying proxy.

    python benchmarks/sim_prediction.py

The simulated board is a pi-5, the fastest there is, and nothing is fitted to this machine.
"""

import asyncio
import sys
import tempfile
from pathlib import Path

from edgeopt import demo
from edgeopt.engines import mqtt
from edgeopt.engines.engine import Controls
from edgeopt.job.files import load_job
from edgeopt.job.prepare import PreparedJob, prepare
from edgeopt.transport.address import Address
from edgeopt.transport.broker import local_broker
from firmware_sim import engine

DELAYS_S = (0.02, 0.05)  # each way, between a node and the broker
FEW, MANY = 20, 120  # rounds: the difference leaves the start and the end out


def fleet_for(rounds: int, *settings: str) -> PreparedJob:
    plain = ["faults.message_loss=0", "timing.period_s=0", "stop.tolerance=0", f"stop.rounds={rounds}"]
    return prepare(load_job(demo.JOB, [*plain, *settings]))


def simulated_s(delay_s: float) -> float:
    with tempfile.TemporaryDirectory() as folder:
        radio = Path(folder, "radio.toml")
        radio.write_text(f'like = "ideal"\ndelay_s = {delay_s}\n')
        fleets = (fleet_for(rounds, "devices.board=pi-5", f"devices.radio={radio}") for rounds in (FEW, MANY))
        few, many = (engine.run(fleet, Controls()).simulation.seconds for fleet in fleets)
    return (many - few) / (MANY - FEW)


async def measured_s(delay_s: float, broker: Address) -> float:
    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        loop = asyncio.get_running_loop()
        while chunk := await reader.read(65536):
            loop.call_later(delay_s, writer.write, chunk)
        loop.call_later(delay_s, writer.close)

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        from_broker, to_broker = await asyncio.open_connection(broker.host, broker.port)
        await asyncio.gather(carry(reader, to_broker), carry(from_broker, writer), return_exceptions=True)

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as proxy:
        controls = Controls([Address(*proxy.sockets[0].getsockname())])
        few, many = [await asyncio.to_thread(mqtt.run, fleet_for(rounds), controls) for rounds in (FEW, MANY)]
        await asyncio.sleep(4 * delay_s)  # the last goodbyes are still on their way
    return (many.verdict.seconds - few.verdict.seconds) / (MANY - FEW)


def main() -> None:
    with local_broker() as broker:
        if broker.kind != "mosquitto":
            sys.exit("This needs mosquitto on PATH.")
        times = [
            (delay, asyncio.run(measured_s(delay, broker.address)), simulated_s(delay)) for delay in DELAYS_S
        ]
    print("| delay each way | measured | simulated | ratio |\n|---:|---:|---:|---:|")
    for delay_s, real_s, sim_s in times:
        print(
            f"| {delay_s * 1e3:.0f} ms | {real_s * 1e3:.1f} ms | {sim_s * 1e3:.1f} ms | {sim_s / real_s:.2f} |"
        )


if __name__ == "__main__":
    main()
