"""What a method is: a start, and a round that yields what to send and gets back what was heard."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

from edgeopt.core.arrays import Array, Mask
from edgeopt.core.links import Links
from edgeopt.core.requests import Steps

if TYPE_CHECKING:
    from edgeopt.core.nodes import Nodes

# All that a method keeps between rounds. "x" holds the estimates.
State = dict[str, Array]
Remedy = Literal["hold", "drop"]


@dataclass(frozen=True)
class Broadcast:
    """Send each node's row to all its neighbours."""

    values: Array


@dataclass(frozen=True)
class PerLink:
    """Send each link end's row to the neighbour that it faces."""

    values: Array


@dataclass(frozen=True)
class Heard:
    """The neighbours' values, a row for each link end. Only rows where `counts` is true mean anything."""

    links: Links
    values: Array
    counts: Mask

    def pull(self, own: Array) -> Array:
        """Return Σ_j w_ij (v_j − v_i) over the links that count, so that W v = v + pull(v)."""
        weights = self.links.weight * self.counts
        return self.links.total(weights[:, None] * (self.values - own[self.links.row]))


@dataclass(frozen=True)
class Method(ABC):
    """A subclass is a frozen dataclass, and its fields are its keys in the job file's [method]."""

    # What may be done about a lost message; the first is the default.
    remedies: ClassVar[tuple[Remedy, ...]] = ("hold", "drop")
    # Whether its limit is the pooled fit itself.
    exact: ClassVar[bool] = False

    def start(self, nodes: Nodes) -> Steps[State]:
        """Return the first state. May yield `Sum`."""
        yield from ()
        return {"x": nodes.zeros()}

    def renew(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        """Return the entries to change before round k. May yield `Sum`: every node takes part."""
        yield from ()
        return {}

    @abstractmethod
    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        """Run round k, and return the entries that change. May yield `Broadcast` and `PerLink`."""
