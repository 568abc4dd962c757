"""An asyncio event loop on virtual time: with nothing to do, it jumps to its next timer."""

import asyncio
import gc
from collections import deque
from collections.abc import Callable
from contextvars import Context
from heapq import heappop, heappush
from itertools import count
from typing import Any

TURNS_BETWEEN_HOOKS = 2000


class Stuck(RuntimeError):
    """No timer is set, so nothing will ever happen again."""


class Call:
    """Stands in for asyncio's handles, which cost several times as much to make and to run."""

    __slots__ = ("_when", "args", "callback", "context")

    def __init__(
        self, when: float, callback: Callable[..., object], args: tuple[Any, ...], context: Context | None
    ) -> None:
        self._when = when
        self.callback: Callable[..., object] | None = callback
        self.args = args
        self.context = context

    def when(self) -> float:
        return self._when

    def cancel(self) -> None:
        self.callback, self.args = None, ()


class VirtualLoop(asyncio.BaseEventLoop):
    """The event loop. Unlike in asyncio's, timers that tie fire in the order in which they were set, and an
    error in a callback ends the run.
    """

    _ready: deque[Call]
    _stopping: bool

    def __init__(self, hook: Callable[[], None] = lambda: None) -> None:
        super().__init__()
        self._hook, self._now, self._order = hook, 0.0, count()
        self._timers: list[tuple[float, int, Call]] = []

    def run_forever(self) -> None:
        # A run makes millions of short-lived objects. At the usual rate, garbage collection takes a sixth of it.
        thresholds = gc.get_threshold()
        gc.set_threshold(50_000)
        try:
            super().run_forever()
        finally:
            gc.set_threshold(*thresholds)

    def time(self) -> float:
        return self._now

    def call_soon(  # type: ignore[override]
        self, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> Call:
        self._ready.append(call := Call(self._now, callback, args, context))
        return call

    call_soon_threadsafe = call_soon  # type: ignore[assignment]  # there is no selector to wake

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> Call:
        heappush(self._timers, (when, next(self._order), call := Call(when, callback, args, context)))
        return call

    def call_later(  # type: ignore[override]
        self, delay: float, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> Call:
        return self.call_at(self._now + delay, callback, *args, context=context)

    def _run_once(self) -> None:
        ready, timers = self._ready, self._timers
        for _ in range(TURNS_BETWEEN_HOOKS):
            while not (ready or self._stopping):
                if not timers:
                    raise Stuck("the simulation has nothing left to wait for")
                when, _, call = heappop(timers)
                if call.callback:
                    ready.append(call)
                    if when > self._now:
                        self._now = when
            while timers and timers[0][0] <= self._now:
                ready.append(heappop(timers)[2])
            for _ in range(len(ready)):
                call = ready.popleft()
                if call.callback is None:
                    continue
                if call.context is None:
                    call.callback(*call.args)
                else:
                    call.context.run(call.callback, *call.args)
            if self._stopping:
                return
        self._hook()
