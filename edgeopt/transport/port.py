"""What a node needs of a network."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import NamedTuple, Protocol

from edgeopt.errors import EdgeoptError


class Message(NamedTuple):
    topic: str
    payload: bytes


class TransportError(EdgeoptError):
    """The connection could not be made, or was lost. A new one may work."""


class Connection(Protocol):
    """Promises no delivery: a message may be lost, late or repeated."""

    async def subscribe(self, filters: Sequence[str]) -> None: ...
    async def publish(self, message: Message) -> None: ...
    def messages(self) -> AsyncIterator[Message]: ...


# Opens a new connection for a client id.
Connect = Callable[[str], AbstractAsyncContextManager[Connection]]
