"""Messages in and out of a connected aiomqtt client, through the callbacks of the paho client inside it.

aiomqtt's own `publish` and `messages` start a task for each message, and take several turns of the loop.
That costs more than a small round does. Connecting, subscribing and keep-alives stay with aiomqtt.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from io import BytesIO
from ssl import SSLSocket
from typing import Any

import aiomqtt

from edgeopt.transport.port import MAX_BYTES, Message

QUEUE_BYTES = 64_000_000
MESSAGE_OVERHEAD_BYTES = 1000
DRAIN_POLL_S = 0.005
MAX_READS_AT_ONCE = 200
READ_BYTES = 16_384  # a whole TLS record: what was left of one would not make the socket readable


class Packets:
    def __init__(self, client: aiomqtt.Client) -> None:
        self._paho, self._disconnected = client._client, client._disconnected
        self._queue: deque[Message] = deque()
        self._listener: asyncio.Future[None] | None = None
        self._ahead = BytesIO()
        self._bytes = self._unread = self._reads_left = 0
        self._tls = isinstance(self._paho.socket(), SSLSocket)
        self._read_socket, self._paho._sock_recv = self._paho._sock_recv, self._read_ahead  # type: ignore[method-assign, assignment]
        self._loop = asyncio.get_running_loop()
        self._sending = False
        self._paho.on_socket_register_write = self._write
        self._watching = True  # for room to write, as aiomqtt may still be
        self._paho.on_socket_unregister_write = self._written
        self._paho._handle_on_message = self._arrive  # type: ignore[method-assign]
        self._paho.on_publish = None
        self._paho.disable_logger()
        self._disconnected.add_done_callback(lambda _: self._announce())
        if socket := self._paho.socket():
            self._loop.add_reader(socket.fileno(), self._attempt, self._read)

    async def send(self, message: Message, within_s: float) -> bool:
        """Return whether the socket took all of it in time."""
        self._sending = True
        try:
            sent = self._paho.publish(message.topic, message.payload, retain=message.retain)
        finally:
            self._sending = False
        deadline = time.monotonic() + within_s
        while not (sent.rc or self._disconnected.done()):
            if not self._paho.want_write():
                return True
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(DRAIN_POLL_S)
        return False

    async def receive(self) -> Message | None:
        """Return None once the connection is gone. One task at a time may call this."""
        while not self._queue:
            if self._disconnected.done():
                return None
            self._listener = self._loop.create_future()
            await self._listener
        message = self._queue.popleft()
        self._bytes -= len(message.payload) + MESSAGE_OVERHEAD_BYTES
        return message

    def _announce(self) -> None:
        if self._listener and not self._listener.done():
            self._listener.set_result(None)

    def _write(self, paho: Any, userdata: Any, socket: Any) -> None:
        """A socket nearly always has room, so the loop is only asked to watch one that has none."""
        if self._sending:
            paho.loop_write()
        if paho.want_write() and paho.socket():
            self._watching = True
            self._loop.add_writer(socket.fileno(), self._attempt, paho.loop_write)

    def _written(self, paho: Any, userdata: Any, socket: Any) -> None:
        if self._watching:
            self._watching = False
            self._loop.remove_writer(socket.fileno())

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except Exception as error:
            if not self._disconnected.done():
                self._disconnected.set_exception(error)

    def _read(self) -> None:
        """aiomqtt reads one packet in a turn of the loop. Among many busy actors, one that hears all would starve."""
        self._reads_left = MAX_READS_AT_ONCE
        while not self._paho.loop_read() and (self._unread or self._reads_left):
            pass

    def _read_ahead(self, size: int) -> bytes:
        """paho asks for a packet's header byte by byte, and each would be a system call."""
        if not self._unread:
            if not self._reads_left:
                raise BlockingIOError
            left, self._reads_left = self._reads_left - 1, 0  # none, if this one raises
            chunk = self._read_socket(READ_BYTES)
            self._ahead, self._unread = BytesIO(chunk), len(chunk)
            # A short read has emptied a plain socket. TLS gives one record at a time.
            self._reads_left = left if self._tls or len(chunk) == READ_BYTES else 0
        data = self._ahead.read(size)
        self._unread -= len(data)
        return data

    def _arrive(self, message: Any) -> None:
        if self._bytes > QUEUE_BYTES:
            return
        # One that is too large is kept small, to be counted as malformed.
        payload = message.payload if len(message.payload) <= MAX_BYTES else b"oversized"
        self._bytes += len(payload) + MESSAGE_OVERHEAD_BYTES
        self._queue.append(Message(message.topic, payload, bool(message.retain)))
        self._announce()
