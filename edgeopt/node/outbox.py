"""What a node has sent, kept for as long as another may ask for it again."""

from dataclasses import dataclass

from edgeopt.core.arrays import Array
from edgeopt.node import wire
from edgeopt.node.topics import Topics
from edgeopt.node.wire import Slot
from edgeopt.transport.port import Message


@dataclass
class Traffic:
    """What a real network adds to the solver's own counts."""

    repair_messages: int = 0  # asks, and the repeats that answer them
    repair_bytes: int = 0
    messages_rejected: int = 0


class Outbox:
    def __init__(self, node: int, topics: Topics, traffic: Traffic) -> None:
        self._node = node
        self._topics = topics
        self._traffic = traffic
        self._sent: dict[tuple[Slot, int | None], list[Message]] = {}

    def send(self, slot: Slot, values: Array, receiver: int | None = None) -> list[Message]:
        topic = self._topics.topic(self._node, slot.kind.name.lower(), receiver)
        messages = self._sent[slot, receiver] = [Message(topic, piece) for piece in wire.encode(slot, values)]
        return messages

    def ask(self, slot: Slot, sender: int) -> list[Message]:
        return self._counted([Message(self._topics.topic(self._node, "ask", sender), wire.encode_ask(slot))])

    def repeat(self, slot: Slot, asker: int) -> list[Message]:
        """Send a value again, to the asker alone. One that is not computed yet goes out when it is."""
        return self._counted(self.copy(slot, asker))

    def copy(self, slot: Slot, receiver: int) -> list[Message]:
        sent = self._sent.get((slot, receiver)) or self._sent.get((slot, None), [])
        topic = self._topics.topic(self._node, slot.kind.name.lower(), receiver)
        return [Message(topic, message.payload) for message in sent]

    def clear(self) -> None:
        self._sent.clear()

    def _counted(self, repairs: list[Message]) -> list[Message]:
        self._traffic.repair_messages += len(repairs)
        self._traffic.repair_bytes += sum(len(message.payload) for message in repairs)
        return repairs
