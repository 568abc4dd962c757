"""The interface that a node needs of a network: publish and subscribe."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

from edgeopt.errors import EdgeoptError

MAX_BYTES = 1_900_000  # Mosquitto 2.1 refuses packets over 2,000,000


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False  # on one that is received: the broker had it in store


class TransportError(EdgeoptError):
    """The connection could not be made, or was lost. A new one may work."""


class Connection(Protocol):
    """A connection to a broker. Delivery is not guaranteed: a message may be lost, late or repeated."""

    async def subscribe(self, filters: Sequence[str]) -> None: ...
    async def unsubscribe(self, filters: Sequence[str]) -> None: ...
    async def publish(self, message: Message) -> None: ...
    def messages(self) -> AsyncIterator[Message]: ...


# Opens a new connection, with a will.
Connect = Callable[[Message | None], AbstractAsyncContextManager[Connection]]
