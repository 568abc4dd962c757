"""The supervisor: it runs actors, restarts those that fail with exponential backoff, and stops them in order."""

import asyncio
import random
from contextlib import suppress
from dataclasses import dataclass
from types import TracebackType
from typing import Any, Self, TypeVar

import structlog

from edgeopt.actors.actor import Actor

A = TypeVar("A", bound=Actor[Any])
log = structlog.get_logger()


@dataclass(frozen=True)
class Restart:
    """The restart policy: which errors restart an actor, after what delay, and when to give up."""

    on: tuple[type[Exception], ...] = (Exception,)
    first_delay_s: float = 0.1
    longest_delay_s: float = 5.0
    # A life this long counts as a recovery: the delay, and the time to giving up, start again.
    recovered_after_s: float = 10.0
    give_up_after_s: float = 60.0
    quiet: bool = False  # otherwise a failure is logged, unless it repeats the last


class ActorFailed(Exception):
    """An actor failed for good. `__cause__` is its last error."""

    def __init__(self, name: str, cause: BaseException) -> None:
        super().__init__(f"actor {name} failed: {cause!r}")
        self.name = name
        self.__cause__ = cause


class Supervisor:
    """Owns the actors' tasks for the length of an `async with`, then stops them, the last started first.

    If an actor fails for good, the body is cancelled and the `async with` raises `ActorFailed`.
    """

    def __init__(self, restart: Restart | None = None, grace_s: float = 5.0, seed: int | None = None) -> None:
        self._jitter = random.Random(seed)
        self._restart = restart or Restart()
        self._grace_s = grace_s
        self._children: list[tuple[Actor[Any], asyncio.Task[None]]] = []
        self._failure: ActorFailed | None = None
        # A timeout that is never due, until a failure makes it so: asyncio's own way to end a block.
        self._body: asyncio.Timeout | None = None

    def start(self, actor: A) -> A:
        if self._body is None:
            raise RuntimeError("start actors inside `async with Supervisor()`")
        self._children.append((actor, asyncio.create_task(self._keep(actor), name=actor.name)))
        return actor

    async def __aenter__(self) -> Self:
        self._body = await asyncio.timeout(None).__aenter__()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        body, self._body = self._body, None
        assert body is not None
        interrupted = False
        try:
            await body.__aexit__(kind, error, trace)
        except TimeoutError:
            interrupted = True
        await self._stop_all()
        if self._failure and (interrupted or error is None):
            raise self._failure

    async def _stop_all(self) -> None:
        try:
            for actor, task in reversed(self._children):
                actor.mailbox.close()
                await asyncio.wait([task], timeout=self._grace_s)
                await self._cancel(task)
        finally:  # only has work if the owner is cancelled meanwhile
            for actor, task in self._children:
                actor.mailbox.close()
                await self._cancel(task)

    async def _cancel(self, task: asyncio.Task[None]) -> None:
        # More than once, since libraries swallow cancellations.
        for _ in range(50):
            if not task.cancel():
                return
            await asyncio.wait([task], timeout=0.05)
        log.error("actor will not stop", actor=task.get_name())

    async def _keep(self, actor: Actor[Any]) -> None:
        try:
            await self._run_lives(actor)
        except Exception as error:
            if self._failure is None:
                self._failure = ActorFailed(actor.name, error)
                if self._body is not None:
                    self._body.reschedule(0)
        finally:
            actor.mailbox.close()  # so that no sender waits for room for ever

    async def _run_lives(self, actor: Actor[Any]) -> None:
        restart, clock = self._restart, asyncio.get_running_loop().time
        delay_s, failing_since, logged = restart.first_delay_s, None, ""
        while True:
            born, stopping, backlog = clock(), actor.mailbox.closed, len(actor.mailbox)
            try:
                return await actor.run()
            except restart.on as error:
                if failing_since is None or clock() - born >= restart.recovered_after_s:
                    delay_s, failing_since, logged = restart.first_delay_s, clock(), ""
                if clock() - failing_since >= restart.give_up_after_s:
                    raise
                if not restart.quiet and logged != repr(error):
                    logged = repr(error)
                    log.warning("restarting", actor=actor.name, error=str(error) or logged)
            # The jitter keeps actors that failed together from returning together.
            with suppress(TimeoutError):
                async with asyncio.timeout(delay_s * self._jitter.uniform(0.5, 1)):
                    await actor.mailbox.wait_closed()
            # An actor that is being stopped lives again only while that shrinks its backlog.
            stuck = stopping and len(actor.mailbox) == backlog
            if actor.mailbox.closed and (stuck or not len(actor.mailbox)):
                return None
            delay_s = min(2 * delay_s, restart.longest_delay_s)
