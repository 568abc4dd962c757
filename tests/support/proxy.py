"""A TCP proxy in front of a broker that really drops, delays and repeats published messages."""

import asyncio
import random
from collections import Counter
from contextlib import asynccontextmanager, suppress

from edgeopt.transport.address import Address

PUBLISH = 3


class Proxy:
    def __init__(self, broker, drop, delay, repeat):
        self.broker, self.probabilities = broker, {"dropped": drop, "delayed": delay, "repeated": repeat}
        self.probabilities["passed"] = 1 - sum(self.probabilities.values())
        self.counts, self.random, self.writers = Counter(), random.Random(0), set()
        self.address = None

    def cut(self):
        for writer in self.writers:
            writer.close()

    async def serve(self, reader, writer):
        from_broker, to_broker = await asyncio.open_connection(self.broker.host, self.broker.port)
        self.writers |= {writer, to_broker}
        await asyncio.gather(self.carry(reader, to_broker, False), self.carry(from_broker, writer, True))

    async def carry(self, reader, writer, meddle):
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                packet, fate = await read_packet(reader), "passed"
                if meddle and packet[0] >> 4 == PUBLISH:
                    (fate,) = self.random.choices(list(self.probabilities), list(self.probabilities.values()))
                    self.counts[fate] += 1
                if fate in ("passed", "repeated"):
                    writer.write(packet)
                if fate in ("delayed", "repeated"):
                    asyncio.get_running_loop().call_later(self.random.uniform(0, 0.1), writer.write, packet)
        writer.close()


async def read_packet(reader):
    packet, length = await reader.readexactly(1), 0
    for shift in range(0, 28, 7):
        packet += await reader.readexactly(1)
        length |= (packet[-1] & 127) << shift
        if packet[-1] < 128:
            break
    return packet + await reader.readexactly(length)


@asynccontextmanager
async def proxied(broker, drop=0.0, delay=0.0, repeat=0.0):
    proxy = Proxy(broker, drop, delay, repeat)
    proxy.server = await asyncio.start_server(proxy.serve, "127.0.0.1", 0)
    proxy.address = Address(*proxy.server.sockets[0].getsockname())
    try:
        yield proxy
    finally:
        proxy.server.close()
        proxy.cut()
