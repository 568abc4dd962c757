"""The actor that gives a round protocol a connection, a clock and a place to compute."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress

from edgeopt.actors import Actor, MailboxClosed
from edgeopt.node.protocol import RoundProtocol
from edgeopt.transport.port import Connect, Connection, Message, TransportError

MAILBOX_CAPACITY = 1000


class NodeActor(Actor[Message | None]):
    """One life is one connection. The protocol outlives it, and asks again for what was lost between two.

    A finished node goes on answering until it is stopped, since another may still lack the last total.
    """

    def __init__(
        self, name: str, protocol: RoundProtocol, connect: Connect, heavy: bool, on_done: Callable[[], None]
    ) -> None:
        super().__init__(name, MAILBOX_CAPACITY)
        self.protocol = protocol
        self._connect = connect
        self._heavy = heavy
        self._on_done = on_done

    async def run(self) -> None:
        async with self._connect(self.name) as connection:
            await connection.subscribe(self.protocol.filters)
            listener = asyncio.create_task(self._listen(connection))
            try:
                with suppress(MailboxClosed):
                    while not self.mailbox.closed and not listener.done():
                        await self._step(connection)
            finally:
                listener.cancel()
                await asyncio.wait([listener])
            if not listener.cancelled() and (lost := listener.result()):
                raise lost

    async def _listen(self, connection: Connection) -> TransportError | None:
        # A failure is returned rather than raised in a task group, which would cut a computation short.
        with suppress(MailboxClosed):
            try:
                async for message in connection.messages():
                    await self.mailbox.put(message)
            except TransportError as lost:
                self.mailbox.offer(None)  # wakes the actor
                return lost
        return None

    async def _step(self, connection: Connection) -> None:
        # Mail first: what has already arrived must not miss a deadline.
        for _ in range(len(self.mailbox)):
            await self._handle(await self.mailbox.get(), connection)
        poll = self.protocol.poll(asyncio.get_running_loop().time())
        await _publish(poll.send, connection)
        if poll.ready:
            await _publish(await self._compute(), connection)
            return
        if self.protocol.done:
            self._on_done()
        await self._handle(await self._next_message(poll.wake_at), connection)

    async def _compute(self) -> list[Message]:
        if self._heavy:  # on the event loop it would starve the keep-alives
            return await asyncio.to_thread(self.protocol.compute)
        if send := self.protocol.compute():
            return send
        await asyncio.sleep(0)  # a node with nobody to wait for must still let others run
        return []

    async def _next_message(self, wake_at: float) -> Message | None:
        with suppress(TimeoutError):
            async with asyncio.timeout_at(None if wake_at == math.inf else wake_at):
                return await self.mailbox.get()
        return None

    async def _handle(self, message: Message | None, connection: Connection) -> None:
        if message is not None:
            await _publish(self.protocol.receive(message), connection)


async def _publish(messages: list[Message], connection: Connection) -> None:
    for message in messages:
        await connection.publish(message)
