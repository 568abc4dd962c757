"""Values that have arrived and are not used yet."""

from collections import defaultdict

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.node.wire import Frame, Kind, Slot


class Inbox:
    def __init__(self) -> None:
        self._whole: defaultdict[Slot, dict[int, Array]] = defaultdict(dict)
        self._pieces: defaultdict[Slot, dict[tuple[int, int], dict[int, Array]]] = defaultdict(dict)
        self._closed: dict[Kind, Slot] = {}
        self._furthest: dict[int, Slot] = {}
        # By (sender, step): the newest value that missed its round, and the last round that was settled.
        self._late: dict[tuple[int, int], Array] = {}
        self._settled: dict[tuple[int, int], int] = {}

    def add(self, sender: int, frame: Frame) -> None:
        slot, values = frame.slot, self._assemble(sender, frame)
        if values is None:
            return
        if slot.kind is Kind.ROUND:
            self._furthest[sender] = max(slot, self._furthest.get(sender, slot))
        if slot.kind not in self._closed or slot > self._closed[slot.kind]:
            self._whole[slot][sender] = values
        elif slot.kind is Kind.ROUND and slot.round > self._settled.get((sender, slot.step), -1):
            self._late[sender, slot.step] = values
            self._settled[sender, slot.step] = slot.round

    def missing(self, slot: Slot, senders: set[int]) -> set[int]:
        return senders - self._whole[slot].keys()

    def has_passed(self, sender: int, slot: Slot) -> bool:
        """Whether the sender was heard in a later exchange."""
        return self._furthest.get(sender, slot) > slot

    def settle(self, sender: int, slot: Slot) -> None:
        """Never offer the sender's value for this slot, or an older one, as late."""
        self._settled[sender, slot.step] = slot.round
        self._late.pop((sender, slot.step), None)

    def take_late(self, sender: int, slot: Slot) -> Array | None:
        return self._late.pop((sender, slot.step), None)

    def close(self, slot: Slot) -> dict[int, Array]:
        """Return a slot's values by sender, and forget it and all before it."""
        self._closed[slot.kind] = slot
        values = self._whole.pop(slot, {})
        for table in (self._whole, self._pieces):
            for old in [old for old in table if old.kind is slot.kind and old <= slot]:
                del table[old]
        return values

    def _assemble(self, sender: int, frame: Frame) -> Array | None:
        if frame.pieces == 1:
            return frame.values
        pieces = self._pieces[frame.slot].setdefault((sender, frame.pieces), {})
        pieces[frame.piece] = frame.values
        if len(pieces) < frame.pieces:
            return None
        del self._pieces[frame.slot][sender, frame.pieces]
        return np.concatenate([pieces[piece] for piece in range(frame.pieces)])
