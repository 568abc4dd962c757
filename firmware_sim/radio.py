"""A simulated radio link to the broker. MQTT rides on TCP, so a lost frame is a delay, and order is kept."""

import math
import random
from collections.abc import Callable
from typing import NamedTuple

from firmware_sim.profiles import Radio

HEADER_BYTES = 45  # IP, TCP and MQTT, beside the topic
FIRST_RETRY_S = 0.2  # Linux's least retransmission timeout, which doubles with each try
Z_99 = 2.326


class Span(NamedTuple):
    start: float
    end: float


class Blackouts:
    """Spells in which no frame gets through, at random times."""

    def __init__(self, rng: random.Random, every_s: float, mean_s: float) -> None:
        self._rng, self._every_s, self._mean_s = rng, every_s, mean_s
        self._spells = [Span(0.0, 0.0)]
        # The gap before the last spell.
        self._clear = Span(0.0, 0.0 if mean_s and every_s < math.inf else math.inf)

    def covers(self, moment: float) -> bool:
        if self._clear.start <= moment < self._clear.end:
            return False
        while self._spells[-1].end <= moment:
            start = self._spells[-1].end + self._rng.expovariate(1 / self._every_s)
            self._clear = Span(self._spells[-1].end, start)
            self._spells = [
                *self._spells[-20:],
                Span(start, start + self._rng.expovariate(1 / self._mean_s)),
            ]
        return any(start <= moment < end for start, end in self._spells)


class Link:
    def __init__(self, radio: Radio, seed: str, spend: Callable[[float], None]) -> None:
        self._radio, self._spend, self._rng = radio, spend, random.Random(seed)
        self._bursts = Blackouts(random.Random(f"{seed} bursts"), radio.burst_every_s, radio.burst_s)
        self._failures = Blackouts(random.Random(f"{seed} outages"), radio.outage_every_s, radio.outage_s)
        self.outages: list[tuple[float, float]] = []  # of the scenario
        # Log-normal, for its long tail.
        tail = radio.delay_p99_s / radio.delay_s if radio.delay_s else 1
        self._spread = math.log(max(tail, 1)) / Z_99

    def carry(self, size: int, start: float, timeout_s: float) -> tuple[float, float] | None:
        """Return when the sender is free again and when the message arrives, or None if TCP stalls for too long."""
        radio, size = self._radio, size + HEADER_BYTES
        sent_at, retry_s = start, FIRST_RETRY_S
        while self._is_lost(sent_at):
            self._spend(min(size, 1500) * radio.joules_per_byte)
            sent_at, retry_s = sent_at + retry_s, 2 * retry_s
            if sent_at - start > timeout_s:
                return None
        self._spend(size * radio.joules_per_byte)
        free_at = sent_at + size / radio.bytes_per_s
        return free_at, free_at + radio.delay_s * math.exp(self._spread * self._rng.gauss())

    def _is_lost(self, moment: float) -> bool:
        if self.outages and any(start <= moment < end for start, end in self.outages):
            return True
        return (
            self._bursts.covers(moment)
            or self._failures.covers(moment)
            or self._rng.random() < self._radio.loss
        )
