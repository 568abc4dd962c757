"""The actor that gives a device a connection, a clock and a place to compute."""

import asyncio
import math
import threading
from contextlib import suppress
from typing import Any

from edgeopt.actors import MailboxClosed
from edgeopt.node.device import Device
from edgeopt.node.effects import Work
from edgeopt.transport.linked import LinkedActor
from edgeopt.transport.port import Connect, Connection, Message


class NodeActor(LinkedActor):
    """The device outlives each connection, and asks again for what was lost between two."""

    def __init__(self, device: Device, connect: Connect) -> None:
        super().__init__(device.who.name, connect)
        self.device = device
        self._filters: list[str] = []
        self._finished: list[tuple[Work, Any]] = []  # by threads

    def will(self) -> Message:
        return self.device.farewell()

    async def begin(self, connection: Connection) -> None:
        self._filters = []
        self.device.connected()

    async def step(self, connection: Connection) -> None:
        # Mail first: what has already arrived must not miss a deadline.
        for _ in range(len(self.mailbox)):
            await self._handle(await self.mailbox.get(), connection)
        while self._finished:
            finished, result = self._finished.pop(0)
            await self._send(finished.finish(result), connection)
        poll = self.device.poll(asyncio.get_running_loop().time())
        send, work = poll.send, poll.work
        if work and work.heavy:
            self._start_thread(work)
        elif work:
            send = send + work.finish(_outcome(work))
        await self._send(send, connection)
        if not work or work.heavy:
            await self._handle(
                await self.next_message(None if poll.wake_at == math.inf else poll.wake_at), connection
            )
        elif not send:
            await asyncio.sleep(0)  # a node with nobody to wait for must still let others run

    def _start_thread(self, work: Work) -> None:
        loop = asyncio.get_running_loop()

        def wake() -> None:
            with suppress(MailboxClosed):
                self.mailbox.offer(None)

        def compute() -> None:
            self._finished.append((work, _outcome(work)))
            with suppress(RuntimeError):  # the loop has ended
                loop.call_soon_threadsafe(wake)

        # A daemon, so that a long step does not hold up a shutdown.
        threading.Thread(target=compute, daemon=True).start()

    async def _handle(self, message: Message | None, connection: Connection) -> None:
        if message is not None and (answers := self.device.receive(message)):
            await self._send(answers, connection)

    async def _send(self, messages: list[Message], connection: Connection) -> None:
        """Subscribe first, or the answers to these might be missed."""
        if (filters := self.device.filters) != self._filters:
            await connection.subscribe([topic for topic in filters if topic not in self._filters])
            await connection.unsubscribe([topic for topic in self._filters if topic not in filters])
            self._filters = filters
        for message in messages:
            await connection.publish(message)


def _outcome(work: Work) -> Any:
    try:
        return work.compute()
    except Exception as error:
        return error
