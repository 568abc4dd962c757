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
        self.messages_sent: Index = np.zeros(len(block), np.intp)
        self.bytes_sent: Index = np.zeros(len(block), np.intp)
        self.method_bytes: Index = np.zeros(len(block), np.intp)  # all but those of the stopping rule
        # By link end, of the values that its peer had for it:
        self.heard: Index = np.zeros(len(links), np.intp)
        self.lost: Index = np.zeros(len(links), np.intp)  # sent, and not heard
        self.down: Index = np.zeros(len(links), np.intp)  # never sent, since the link had failed

    def count_request(self, request: Request) -> None:
        match request:
            case Exchange(values=values, per_link=per_link):
                ends = self._links.count(request.sending)
                first = ends if per_link else np.minimum(ends, 1)
                self._send(first + self._links.count(request.repeats), values.shape[1])
            case Sum(parts=parts):
                self._send(self._contributes, parts.shape[1], request.for_stopping)
            case Handover(values=values, receivers=receivers):
                for row, (own, others) in enumerate(zip(values, receivers, strict=True)):
                    self._send((np.arange(len(values)) == row) * len(others), len(own))

    def count_total(self, request: Sum, size: int) -> None:
        self._send(self._adds, size, request.for_stopping)

    def _send(self, times: Index, size: int, for_stopping: bool = False) -> None:
        sent = times * (pieces(size) * HEADER_BYTES + 8 * size)
        self.messages_sent += times * pieces(size)
        self.bytes_sent += sent
        if not for_stopping:
            self.method_bytes += sent
