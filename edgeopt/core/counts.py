"""What a run costs each node of a block. Every engine counts with this."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from edgeopt.core.arrays import Index, Mask
from edgeopt.core.network.links import Links
from edgeopt.core.requests import Exchange, Handover, Request, Sum

# The node that adds the sums, and the sizes of the wire format.
ROOT = 0
HEADER_BYTES = 16
PIECE_VALUES = 32_000  # brokers limit a packet's size
MAX_PIECES = 255


def pieces(values: int) -> int:
    return max(1, math.ceil(values / PIECE_VALUES))


class Total:
    """A running sum of arrays. Most rounds add the very same one again, which costs no arithmetic."""

    def __init__(self, *shape: int) -> None:
        nothing = np.zeros(shape, np.intp)
        # One tuple, since a node reads it while a step in another thread adds to it.
        self._terms: tuple[Index, Index | Mask, int] = nothing, nothing, 0

    def add(self, amounts: Index | Mask) -> None:
        """`amounts` must not change afterwards."""
        earlier, last, times = self._terms
        self._terms = (earlier, last, times + 1) if amounts is last else (self.value, amounts, 1)

    @property
    def value(self) -> Index:
        earlier, last, times = self._terms
        return earlier + (last if times == 1 else last * times)


class Sent(NamedTuple):
    """Bytes are payload, without the topic and MQTT's own header."""

    messages: Index
    bytes: Index
    method_bytes: Index  # all but those of the stopping rule


class Counts:
    def __init__(self, links: Links, block: range, fleet_size: int) -> None:
        self._links, nodes = links, np.arange(block.start, block.stop)
        self._adds, self._contributes = (nodes == ROOT) & (fleet_size > 1), nodes != ROOT
        self.activations, self.gradients = Total(len(block)), Total(len(block))
        self._sent = Total(3, len(block))
        self._last: tuple[Exchange, Index] | None = None
        # What the sums have cost a node that contributes to them, and the one that adds.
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
            if not (self._last and _alike(request, self._last[0])):
                self._last = request, _cost(request.values.shape[1]) * self._copies(request)
            self._sent.add(self._last[1])
        elif isinstance(request, Sum):
            self._of_parts = self._of_parts + _cost(request.parts.shape[1], request.for_stopping)
        elif isinstance(request, Handover):
            each = zip(request.values, request.receivers, strict=True)
            self._sent.add(np.hstack([_cost(len(own)) * len(others) for own, others in each]))

    def count_total(self, request: Sum, size: int) -> None:
        self._of_totals = self._of_totals + _cost(size, request.for_stopping)

    def _copies(self, exchange: Exchange) -> Index:
        ends = self._links.count(exchange.sending)
        return (ends if exchange.per_link else np.minimum(ends, 1)) + self._links.count(exchange.repeats)


@lru_cache(maxsize=64)
def _cost(size: int, for_stopping: bool = False) -> Index:
    """Of sending so many values once, as a column in the order of `Sent`."""
    each = pieces(size) * HEADER_BYTES + 8 * size
    return np.array([[pieces(size)], [each], [0 if for_stopping else each]])


def _alike(one: Exchange, other: Exchange) -> bool:
    same_ends = one.sending is other.sending and one.repeats is other.repeats
    return same_ends and one.per_link == other.per_link and one.values.shape == other.values.shape
