"""The retry timeout: how long a node waits before it asks for a value again."""

from dataclasses import dataclass

from edgeopt.protocol.wire import Frame, Slot

MIN_S = 0.02
TRANSIT_S_PER_VALUE = 4e-6
FORGETTING = 0.99


@dataclass
class Asked:
    slot: Slot
    arrivals: int = 0  # of its value, since the ask


class RetryTimer:
    """An adaptive timeout, which doubles after a needless retry and decays slowly.

    A value that comes twice was only slow, not lost. So on a slow radio the node learns to wait.
    """

    def __init__(self, deadline_s: float, fleet_size: int) -> None:
        # A larger fleet is slower all round, and its asks would add to the load that delays it.
        self._least_s = max(deadline_s / 20, MIN_S) * max(1, fleet_size / 10)
        self._most_s = max(deadline_s / 2, self._least_s)
        self._now_s = self._least_s
        self._asked: dict[int, Asked] = {}  # by sender: the last ask

    def for_wait(self, values: int) -> float:
        self._now_s = max(FORGETTING * self._now_s, self._least_s)
        return self._now_s + values * TRANSIT_S_PER_VALUE

    def note_asks(self, slot: Slot, senders: set[int]) -> None:
        self._asked |= {sender: Asked(slot) for sender in senders}

    def note_arrival(self, sender: int, frame: Frame) -> None:
        asked = self._asked.get(sender)
        if asked and asked.slot == frame.slot and not frame.piece:
            asked.arrivals += 1
            if asked.arrivals == 2:
                self._now_s = min(2 * self._now_s, self._most_s)
