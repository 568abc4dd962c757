"""What a node has sent, kept for as long as another may ask for it again."""

from dataclasses import dataclass

from edgeopt.core.arrays import Array
from edgeopt.node import wire
from edgeopt.node.topics import Topics
from edgeopt.node.wire import Slot
from edgeopt.transport.port import Message


@dataclass
class Traffic:
    """One node's messages. Bytes are payload, without the topic and MQTT's own header."""

    messages_sent: int = 0
    bytes_sent: int = 0
    repair_messages: int = 0  # asks and repeats, which depend on the network's mood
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
        self._traffic.messages_sent += len(messages)
        self._traffic.bytes_sent += sum(len(message.payload) for message in messages)
        return messages

    def ask(self, slot: Slot, sender: int) -> list[Message]:
        return self._repair("ask", sender, [wire.encode_ask(slot)])

    def repeat(self, slot: Slot, asker: int) -> list[Message]:
        """Send a value again, to the asker alone. One that is not computed yet goes out when it is."""
        sent = self._sent.get((slot, asker)) or self._sent.get((slot, None), [])
        return self._repair(slot.kind.name.lower(), asker, [message.payload for message in sent])

    def clear(self) -> None:
        self._sent.clear()

    def _repair(self, what: str, receiver: int, payloads: list[bytes]) -> list[Message]:
        self._traffic.repair_messages += len(payloads)
        self._traffic.repair_bytes += sum(map(len, payloads))
        return [Message(self._topics.topic(self._node, what, receiver), payload) for payload in payloads]
