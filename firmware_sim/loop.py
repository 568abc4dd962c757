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


class VirtualLoop(asyncio.BaseEventLoop):
    """Unlike asyncio's own, it fires timers that tie in the order in which they were set."""

    _ready: deque[asyncio.Handle]
    _stopping: bool

    def __init__(self, hook: Callable[[], None] = lambda: None) -> None:
        super().__init__()
        self._hook, self._now, self._turns, self._order = hook, 0.0, 0, count()
        self._timers: list[tuple[float, int, asyncio.TimerHandle]] = []

    def run_forever(self) -> None:
        # Timers and messages die young and by the million. At the usual rate, collecting takes a sixth of a run.
        thresholds = gc.get_threshold()
        gc.set_threshold(50_000)
        try:
            super().run_forever()
        finally:
            gc.set_threshold(*thresholds)

    def time(self) -> float:
        return self._now

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., object], *args: Any, context: Context | None = None
    ) -> asyncio.TimerHandle:
        timer = asyncio.TimerHandle(when, callback, args, self, context)
        heappush(self._timers, (when, next(self._order), timer))
        return timer

    def _run_once(self) -> None:
        ready, timers = self._ready, self._timers
        while not (ready or self._stopping):
            if not timers:
                raise Stuck("the simulation has nothing left to wait for")
            when, _, timer = heappop(timers)
            if not timer.cancelled():
                self._now = max(self._now, when)
                ready.append(timer)
        while timers and timers[0][0] <= self._now:
            ready.append(heappop(timers)[2])
        for _ in range(len(ready)):
            if not (handle := ready.popleft()).cancelled():
                handle._run()
        self._turns += 1
        if self._turns % TURNS_BETWEEN_HOOKS == 0:
            self._hook()

    def _write_to_self(self) -> None:
        """There is no selector to wake."""
