"""A board's energy: what it has used and why, and what is left in its battery."""

import asyncio
import math
from collections.abc import Callable

from edgeopt.job.schema import SimDevice

CAUSES = ("compute", "radio", "idle", "boot", "off")
RESTART_CHARGE = 0.05  # without a margin, a flat board would brown out again in every boot
LONGEST_STEP_S, MIN_STEP_S = 300.0, 0.01
DAY_S = 86_400


class Supply:
    def __init__(self, device: SimDevice, start_hour: float, on_change: Callable[[], None]) -> None:
        self.flat = False
        self.curve: list[tuple[float, float]] = []
        self._used_j = dict.fromkeys(CAUSES, 0.0)
        self._watts: dict[str, float] = {}
        self._loop, self._on_change, self._since = asyncio.get_running_loop(), on_change, 0.0
        self._solar_w, self._dawn_s = device.solar_w, (6 - start_hour) * 3600
        self._capacity_j = (device.battery_wh or 0) * 3600
        self._left_j = self._capacity_j * device.charge
        self._next_look: asyncio.TimerHandle | None = None

    @property
    def may_recover(self) -> bool:
        return self._solar_w > 0

    def used_j(self) -> dict[str, float]:
        elapsed_s = self._loop.time() - self._since
        return {
            cause: joules + self._watts.get(cause, 0) * elapsed_s for cause, joules in self._used_j.items()
        }

    def draw(self, watts: dict[str, float]) -> None:
        """Set the power draw from now on, by cause."""
        self.settle()
        self._watts = watts
        self._look_later()

    def spend(self, cause: str, joules: float) -> None:
        self._used_j[cause] += joules
        self._left_j -= joules
        if self._capacity_j and self._left_j <= 0 < self._left_j + joules:
            self._loop.call_soon(self._look)

    def settle(self) -> None:
        now = self._loop.time()
        gained_j = self._sunlight_j(now) - self._sunlight_j(self._since)
        self._left_j += gained_j - sum(self._watts.values()) * (now - self._since)
        self._left_j = min(max(self._left_j, 0), self._capacity_j)
        self._used_j, self._since = self.used_j(), now
        if self._capacity_j:
            self.curve.append((now, self._left_j / self._capacity_j))

    def _look(self) -> None:
        self.settle()
        self._look_later()
        if self.flat != (
            flat := self._left_j < RESTART_CHARGE * self._capacity_j if self.flat else self._left_j <= 0
        ):
            self.flat = flat
            self._on_change()

    def _look_later(self) -> None:
        """Schedule the next check of the battery: sooner as it runs out, to catch the moment when it is flat."""
        if self._next_look:
            self._next_look.cancel()
        if self._capacity_j:
            lasts_s = self._left_j / watts if (watts := sum(self._watts.values())) else math.inf
            step_s = min(max(lasts_s / 4, MIN_STEP_S), LONGEST_STEP_S)
            self._next_look = self._loop.call_later(step_s, self._look)

    def _sunlight_j(self, moment: float) -> float:
        """The panel's energy since a dawn: half a sine wave from 6 to 18 o'clock, peaking at solar_w."""
        days, rest_s = divmod(moment - self._dawn_s, DAY_S)
        angle = min(2 * math.pi * rest_s / DAY_S, math.pi)
        return self._solar_w * DAY_S / (2 * math.pi) * (2 * days + 1 - math.cos(angle))
