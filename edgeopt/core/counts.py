"""What a run costs each node of a block. Every engine counts with this."""

import math

import numpy as np

from edgeopt.core.arrays import Index
from edgeopt.core.links import Links
from edgeopt.core.requests import Exchange, Handover, Request, Sum

# The node that adds the sums, and the sizes of the wire format.
ADDER = 0
HEADER_BYTES = 16
PIECE_VALUES = 32_000  # brokers limit a packet's size
MOST_PIECES = 255


def pieces(values: int) -> int:
    return max(1, math.ceil(values / PIECE_VALUES))


class Counts:
    """Bytes are payload, without the topic and MQTT's own header."""

    def __init__(self, links: Links, block: range, fleet_size: int) -> None:
        self._links, nodes = links, np.arange(block.start, block.stop)
        self._adds = ((nodes == ADDER) & (fleet_size > 1)).astype(np.intp)
        self._contributes = (nodes != ADDER).astype(np.intp)
        self.activations: Index = np.zeros(len(block), np.intp)
        self.gradients: Index = np.zeros(len(block), np.intp)
        self._sent: Index = np.zeros((3, len(block)), np.intp)
        # The method's bytes are all but those of the stopping rule.
        self.messages_sent, self.bytes_sent, self.method_bytes = self._sent
        self._last: tuple[Exchange, Index] | None = None
        # By link end, of the values that its peer had for it:
        self.heard: Index = np.zeros(len(links), np.intp)
        self.lost: Index = np.zeros(len(links), np.intp)  # sent, and not heard
        self.down: Index = np.zeros(len(links), np.intp)  # never sent, since the link had failed

    def count_request(self, request: Request) -> None:
        match request:
            case Exchange():
                if not (self._last and _alike(request, self._last[0])):
                    self._last = request, _cost(self._copies(request), request.values.shape[1])
                self._sent += self._last[1]
            case Sum(parts=parts):
                self._send(self._contributes, parts.shape[1], request.for_stopping)
            case Handover(values=values, receivers=receivers):
                for row, (own, others) in enumerate(zip(values, receivers, strict=True)):
                    self._send((np.arange(len(values)) == row) * len(others), len(own))

    def count_total(self, request: Sum, size: int) -> None:
        self._send(self._adds, size, request.for_stopping)

    def _copies(self, exchange: Exchange) -> Index:
        ends = self._links.count(exchange.sending)
        return (ends if exchange.per_link else np.minimum(ends, 1)) + self._links.count(exchange.repeats)

    def _send(self, times: Index, size: int, for_stopping: bool = False) -> None:
        self._sent += _cost(times, size, for_stopping)


def _cost(times: Index, size: int, for_stopping: bool = False) -> Index:
    each = pieces(size) * HEADER_BYTES + 8 * size
    return np.array([[pieces(size)], [each], [0 if for_stopping else each]]) * times


def _alike(one: Exchange, other: Exchange) -> bool:
    same_ends = one.sending is other.sending and one.repeats is other.repeats
    return same_ends and one.per_link == other.per_link and one.values.shape == other.values.shape
