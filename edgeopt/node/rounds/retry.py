"""How long a node waits before it asks for a value again."""

from edgeopt.protocol.wire import Frame, Slot

MIN_S = 0.02
TRANSIT_S_PER_VALUE = 4e-6
FORGETTING = 0.99


class RetryTimer:
    """A value that comes twice was only slow, not lost. So on a slow radio the node learns to wait."""

    def __init__(self, deadline_s: float, fleet_size: int) -> None:
        # A larger fleet is slower all round, and its asks would add to the load that delays it.
        self._least_s = max(deadline_s / 20, MIN_S) * max(1, fleet_size / 10)
        self._most_s = max(deadline_s / 2, self._least_s)
        self._now_s = self._least_s
        self._asked: dict[int, tuple[Slot, int]] = {}  # by sender: the last slot, and its arrivals since

    def for_wait(self, values: int) -> float:
        self._now_s = max(FORGETTING * self._now_s, self._least_s)
        return self._now_s + values * TRANSIT_S_PER_VALUE

    def note_asks(self, slot: Slot, senders: set[int]) -> None:
        self._asked |= dict.fromkeys(senders, (slot, 0))

    def note_arrival(self, sender: int, frame: Frame) -> None:
        slot, arrivals = self._asked.get(sender, (None, 0))
        if slot == frame.slot and not frame.piece:
            self._asked[sender] = frame.slot, arrivals + 1
            if arrivals == 1:
                self._now_s = min(2 * self._now_s, self._most_s)
