"""The retransmission buffer: what a node has sent, kept for as long as another may ask for it again."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.protocol import wire
from edgeopt.protocol.topics import ViewTopics
from edgeopt.protocol.wire import Kind, Slot
from edgeopt.transport.port import Message


@dataclass
class Traffic:
    """What a real network adds to the solver's own counts."""

    repair_messages: int = 0  # asks, and the repeats that answer them
    repair_bytes: int = 0
    messages_rejected: int = 0


class Outbox:
    def __init__(self, node: int, topics: ViewTopics, traffic: Traffic) -> None:
        self._node = node
        self._topics = topics
        self._traffic = traffic
        self._topic_for = cache(lambda kind, receiver: topics.topic(node, kind.name.lower(), receiver))
        self._sent: dict[tuple[Slot, int | None], Array] = {}

    def send(self, slot: Slot, values: Array, receiver: int | None = None) -> list[Message]:
        self._sent[slot, receiver] = values
        return self._encode(slot, values, receiver)

    def keep(self, slot: Slot, values: Array) -> None:
        """Keep the root's total, for children that missed it."""
        self._sent[slot, None] = values

    def copy(self, slot: Slot, receiver: int) -> list[Message]:
        """Send a value again, to one node. One that is not computed yet goes out when it is."""
        values = self._sent.get((slot, receiver), self._sent.get((slot, None)))
        return [] if values is None else self._encode(slot, values, receiver)

    def ask(self, slot: Slot, sender: int) -> list[Message]:
        return self._counted([wire.encode_ask(self._topics.topic(self._node, "ask", sender), slot)])

    def answer(self, slot: Slot, asker: int) -> list[Message]:
        alive = slot.kind is Kind.ALIVE
        return self._counted(self._encode(slot, np.zeros(0), asker) if alive else self.copy(slot, asker))

    def clear(self) -> None:
        self._sent.clear()

    def _encode(self, slot: Slot, values: Array, receiver: int | None) -> list[Message]:
        return wire.encode(self._topic_for(slot.kind, receiver), slot, values)

    def _counted(self, repairs: list[Message]) -> list[Message]:
        self._traffic.repair_messages += len(repairs)
        self._traffic.repair_bytes += sum(len(message.payload) for message in repairs)
        return repairs
