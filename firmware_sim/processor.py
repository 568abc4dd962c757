"""A board's clock and processor, behind the node's host port."""

import asyncio
from collections.abc import Callable
from typing import Any

from edgeopt.node.effects import Work
from edgeopt.node.host import Host
from firmware_sim.power import Supply
from firmware_sim.profiles import Board


class Processor(Host):
    """Work is done at once, and its result is held back for as long as the board would take."""

    def __init__(
        self, board: Board, supply: Supply, sensor_every_s: float, on_rest: Callable[[], None]
    ) -> None:
        self.rests_until: float | None = None  # on the loop's clock
        self._board, self._supply, self._sensor_every_s, self._on_rest = (
            board,
            supply,
            sensor_every_s,
            on_rest,
        )
        self._loop = asyncio.get_running_loop()
        self._rate, self._offset_s = 1.0, 0.0
        self._message_j = (board.busy_w - board.idle_w) * board.message_s
        self.at_end_of_work: list[Callable[[], None]] = []  # asked for by the work in hand
        self._busy_until = 0.0
        self._tasks: list[tuple[asyncio.TimerHandle, float]] = []  # when each ends, and how long it takes

    def drift(self, ppm: float) -> None:
        now, self._rate = self.now(), 1 + ppm * 1e-6
        self._offset_s = now - self._rate * self._loop.time()

    def now(self) -> float:
        return self._rate * self._loop.time() + self._offset_s

    def on_loop(self, moment: float) -> float:
        exact = (moment - self._offset_s) / self._rate
        return exact if self._rate == 1 and not self._offset_s else exact + 1e-6  # never early by rounding

    def is_quick(self, work: Work) -> bool:
        return False

    def start(self, work: Work, finished: Callable[[Any], None]) -> None:
        before, result = work.effort.flops, work.attempt()
        seconds = self._board.step_s + (work.effort.flops - before) / (self._board.mflops * 1e6)
        sensed_at = work.effort.rows_streamed * self._sensor_every_s
        self._busy_until = max(self._busy_until, self._loop.time(), sensed_at) + seconds

        callbacks, self.at_end_of_work = self.at_end_of_work, []

        def end() -> None:
            self._tasks.pop(0)
            self._work(seconds)
            for callback in callbacks:
                callback()
            finished(result)

        self._tasks.append((self._loop.call_at(self._busy_until, end), seconds))

    def rest_until(self, moment: float | None) -> None:
        before, self.rests_until = self.rests_until, None if moment is None else self.on_loop(moment)
        if self.rests_until and self.rests_until != before:
            self._on_rest()

    def handle_message(self) -> float:
        self._supply.spend("compute", self._message_j)
        return self._board.message_s

    def cut_power(self) -> None:
        for timer, seconds in self._tasks:
            timer.cancel()
            self._work(max(seconds - (timer.when() - self._loop.time()), 0))
        self._tasks, self._busy_until, self.rests_until = [], 0.0, None

    def _work(self, seconds: float) -> None:
        self._supply.spend("compute", (self._board.busy_w - self._board.idle_w) * seconds)
