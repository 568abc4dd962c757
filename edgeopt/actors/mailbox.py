"""An actor's mailbox: a bounded asyncio queue that can be closed."""

import asyncio
from collections import deque
from typing import Generic, Self, TypeVar

M = TypeVar("M")


class MailboxClosed(Exception):
    """The mailbox takes no more messages, or has no more to give."""


class Mailbox(Generic[M]):
    """A bounded first-in, first-out queue. Once closed it takes nothing, and gives what it still holds."""

    def __init__(self, capacity: int) -> None:
        if capacity < 1:
            raise ValueError(f"a mailbox's capacity must be at least 1, not {capacity}")
        self._capacity = capacity
        self._messages: deque[M] = deque()
        self.closed = False
        self._closing = asyncio.Event()
        self._waiters: list[asyncio.Future[None]] = []
        self._loop: asyncio.AbstractEventLoop | None = None  # kept, since finding it takes a system call

    def __len__(self) -> int:
        return len(self._messages)

    def offer(self, message: M) -> bool:
        """Add the message if there is room, and say whether there was."""
        if self.closed:
            raise MailboxClosed
        if len(self._messages) == self._capacity:
            return False
        self._messages.append(message)
        if self._waiters:
            self._announce()
        return True

    async def put(self, message: M) -> None:
        """Add the message, waiting for room."""
        while not self.offer(message):
            await self._change()

    async def get(self) -> M:
        """Take the oldest message, waiting for one. A cancelled call takes none."""
        while not self._messages:
            if self.closed:
                raise MailboxClosed
            await self._change()
        if self._waiters:
            self._announce()
        return self._messages.popleft()

    def close(self) -> None:
        self.closed = True
        self._closing.set()
        self._announce()

    async def wait_closed(self) -> None:
        await self._closing.wait()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> M:
        try:
            return await self.get()
        except MailboxClosed:
            raise StopAsyncIteration from None

    def _change(self) -> asyncio.Future[None]:
        self._loop = self._loop or asyncio.get_running_loop()
        if self._waiters:  # or those of cancelled calls would pile up in a quiet mailbox
            self._waiters = [waiter for waiter in self._waiters if not waiter.done()]
        self._waiters.append(waiter := self._loop.create_future())
        return waiter

    def _announce(self) -> None:
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_result(None)
        self._waiters.clear()
