"""Counters of a run's messages, bytes, activations and gradients, by node. Every engine counts with these."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from edgeopt.core.arrays import Index, Mask
from edgeopt.core.network.links import Links
from edgeopt.core.requests import Exchange, Handover, Request, Sum

ROOT = 0  # the node that adds the sums
# The sizes of the wire format.
HEADER_BYTES = 16
PIECE_VALUES = 32_000  # brokers limit a packet's size
MAX_PIECES = 255


def pieces(values: int) -> int:
    return max(1, math.ceil(values / PIECE_VALUES))


class Total:
    """A running sum of arrays."""

    def __init__(self, *shape: int) -> None:
        self.value: Index = np.zeros(shape, np.intp)

    def add(self, amounts: Index | Mask) -> None:
        self.value = self.value + amounts  # not in place: a node reads it while a step runs in another thread


class Sent(NamedTuple):
    """Bytes are payload, without the topic and MQTT's own header."""

    messages: Index
    bytes: Index
    method_bytes: Index  # all but those of the stopping rule


class Counts:
    def __init__(self, links: Links, block: range, fleet_size: int) -> None:
        nodes = np.arange(block.start, block.stop)
        self._adds, self._contributes = (nodes == ROOT) & (fleet_size > 1), nodes != ROOT
        self.activations, self.gradients = Total(len(block)), Total(len(block))
        self.sums = 0
        self._sent = Total(3, len(block))
        # What the sums have cost a node that contributes to them, and the root.
        self._of_parts = self._of_totals = np.zeros((3, 1), np.intp)
        # By link end, of the values that its peer had for it:
        self.heard = Total(len(links))
        self.lost = Total(len(links))  # sent, and not heard
        self.down = Total(len(links))  # never sent, since the link had failed

    @property
    def sent(self) -> Sent:
        return Sent(*(self._sent.value + self._of_parts * self._contributes + self._of_totals * self._adds))

    def count_request(self, request: Request) -> None:
        if isinstance(request, Exchange):
            self._sent.add(_cost(request.values.shape[1]) * request.messages)
        elif isinstance(request, Sum):
            self._of_parts = self._of_parts + _cost(request.parts.shape[1], request.for_stopping)
        elif isinstance(request, Handover):
            each = zip(request.values, request.receivers, strict=True)
            self._sent.add(np.hstack([_cost(len(own)) * len(others) for own, others in each]))

    def count_total(self, request: Sum, size: int) -> None:
        self.sums += 1
        self._of_totals = self._of_totals + _cost(size, request.for_stopping)


@lru_cache(maxsize=64)
def _cost(size: int, for_stopping: bool = False) -> Index:
    """Of sending so many values once, as a column in the order of `Sent`."""
    each = pieces(size) * HEADER_BYTES + 8 * size
    return np.array([[pieces(size)], [each], [0 if for_stopping else each]])
