"""An asyncio event loop on virtual time: with nothing to do, it jumps to its next timer."""

import asyncio
import gc
import math
from collections.abc import Callable
from typing import Any

TURNS_BETWEEN_HOOKS = 2000


class Stuck(RuntimeError):
    """No timer is set, so nothing will ever happen again."""


class VirtualLoop(asyncio.BaseEventLoop):
    """It stands in for its own selector, which is the one place where a loop waits."""

    _scheduled: list[asyncio.TimerHandle]

    def __init__(self, hook: Callable[[], None] = lambda: None) -> None:
        super().__init__()
        self._selector, self._hook = self, hook
        self._now, self._turns = 0.0, 0
        self._clock_resolution = math.ulp(0.0)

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

    def select(self, timeout: float | None) -> list[Any]:
        if timeout is None:
            raise Stuck("the simulation has nothing left to wait for")
        if timeout > 0:
            # Exactly: a timer that fired a moment early would be set again, for ever.
            self._now = self._scheduled[0].when()
            self._clock_resolution = math.ulp(self._now)
        self._turns += 1
        if self._turns % TURNS_BETWEEN_HOOKS == 0:
            self._hook()
        return []

    def _process_events(self, events: list[Any]) -> None:
        pass

    def _write_to_self(self) -> None:
        pass
