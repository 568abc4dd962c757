"""The base class of actors: a mailbox, and a loop that handles its messages."""

from typing import Generic

from edgeopt.actors.mailbox import M, Mailbox


class Actor(Generic[M]):
    """Handles one message at a time. Override `receive`, or `run` to hold a resource or a timer too.

    One life of an actor is one call of `run`:

    - If it returns, the actor is done.
    - If it raises, the supervisor calls it again after a delay. The object and its mailbox live on,
      but the message in hand is lost. Keep what must start afresh in `run`.
    - To stop it, the supervisor closes the mailbox. `run` should handle what is left, and return.
    """

    def __init__(self, name: str, capacity: int = 100) -> None:
        self.name = name
        self.mailbox: Mailbox[M] = Mailbox(capacity)

    async def run(self) -> None:
        async for message in self.mailbox:
            await self.receive(message)

    async def receive(self, message: M) -> None:
        raise NotImplementedError(f"{type(self).__name__} must override receive or run")
