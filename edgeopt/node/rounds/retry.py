"""The retry timeout: how long a node waits before it asks for a value again."""

from collections import deque
from dataclasses import dataclass

from edgeopt.protocol.wire import Frame, Slot

MIN_S = 0.02
TRANSIT_S_PER_VALUE = 4e-6
FORGETTING = 0.99
LONGEST_BACK_OFF_S = 2.0
FIRST_SUM_S = 1.0  # what a sum is taken to last, until one has been timed
SUMS_TIMED = 5


@dataclass
class Asked:
    slot: Slot
    arrivals: int = 0  # of its value, since the ask


class RetryTimer:
    """An adaptive timeout, which doubles after a needless retry and decays slowly.

    A value that comes twice was only slow, not lost. So on a slow radio the node learns to wait.
    A sum lasts as long as its slowest node takes, so `for_sum` is also twice the median of the last few.
    """

    def __init__(self, deadline_s: float, fleet_size: int) -> None:
        # A larger fleet is slower all round, and its asks would add to the load that delays it.
        self._least_s = max(deadline_s / 20, MIN_S) * max(1, fleet_size / 10)
        self._most_s = max(deadline_s / 2, self._least_s)
        self._now_s = self._least_s
        self._asked: dict[int, Asked] = {}  # by sender: the last ask
        self._sums_s: deque[float] = deque(maxlen=SUMS_TIMED)

    def for_wait(self, values: int) -> float:
        self._now_s = max(FORGETTING * self._now_s, self._least_s)
        return self._now_s + values * TRANSIT_S_PER_VALUE

    def for_sum(self, values: int) -> float:
        usual_s = sorted(self._sums_s)[len(self._sums_s) // 2] if self._sums_s else FIRST_SUM_S
        return max(self.for_wait(values), min(2 * usual_s, 2 * self._most_s, LONGEST_BACK_OFF_S))

    def note_sum(self, seconds: float) -> None:
        self._sums_s.append(seconds)

    def note_asks(self, slot: Slot, senders: set[int]) -> None:
        self._asked |= {sender: Asked(slot) for sender in senders}

    def note_arrival(self, sender: int, frame: Frame) -> None:
        asked = self._asked.get(sender)
        if asked and asked.slot == frame.slot and not frame.piece:
            asked.arrivals += 1
            if asked.arrivals == 2:
                self._now_s = min(2 * self._now_s, self._most_s)
