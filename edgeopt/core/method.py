"""What a method is: a start, and a round that yields what to send and gets back what was heard."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal

from edgeopt.core.arrays import Array, Index, Mask
from edgeopt.core.network.links import Links
from edgeopt.core.requests import Steps

if TYPE_CHECKING:
    from edgeopt.core.gradient_codes import Code
    from edgeopt.core.nodes import Nodes
    from edgeopt.core.plan import Plan

# All that a method keeps between rounds. "x" holds the estimates.
State = dict[str, Array]
Remedy = Literal["hold", "resend", "drop"]


@dataclass(frozen=True)
class Broadcast:
    """Send each node's row to all its neighbours."""

    values: Array


@dataclass(frozen=True)
class PerLink:
    """Send each link end's row to the neighbour that it faces."""

    values: Array


class Heard:
    """The neighbours' values, a row for each link end. Only rows where `counts` is true mean anything."""

    def __init__(self, links: Links, values: Array, counts: Mask, by_node: bool = False) -> None:
        """With `by_node`, `values` has a row for each node of the fleet."""
        self.links, self.counts, self._given, self._by_node = links, counts, values, by_node
        if not by_node:
            self.values = values

    @cached_property
    def values(self) -> Array:
        return self._given[self.links.peer]

    def pull(self, own: Array, weight: float | None = None) -> Array:
        """Return Σ_j w_ij (v_j − v_i) over the links that count, so that W v = v + pull(v)."""
        if own is self._given and self._by_node and self.links.dense:
            # Less one row, so that rounding gives no pull where all agree.
            return self.links.pulling(self.counts, weight).dot(own - own[0])
        return self._weighted(self.values - (own if len(own) == 1 else own[self.links.row]), weight)

    def mixed(self, own: Array) -> Array:
        """Return W v. It is quicker than v + pull(v), but rounding may move it where all agree."""
        if own is self._given and self._by_node and self.links.dense:
            return self.links.mixing(self.counts).dot(own)
        return own + self.pull(own)

    def total(self, weight: float | None = None) -> Array:
        """Return Σ_j w_ij v_j over the links that count. `weight` replaces every w_ij."""
        return self._weighted(self.values, weight)

    def _weighted(self, values: Array, weight: float | None) -> Array:
        weights = self.links.weights(self.counts, weight)
        if len(self.links.degree) == 1:  # as on a device
            return weights[None].dot(values)
        return self.links.total(weights[:, None] * values)


@dataclass(frozen=True)
class Method(ABC):
    """A subclass is a frozen dataclass, and its fields are its keys in the job file's [method]."""

    # What stands in for a lost message, unless the job says otherwise. None: the method needs nothing.
    remedy: ClassVar[Remedy | None] = "hold"
    # Its limit is the pooled fit. A zero in place of a gradient would spoil that, so a node whose
    # gradient fails sits the round out.
    exact: ClassVar[bool] = False
    # What it can work with.
    subgradients: ClassVar[bool] = False
    projects: ClassVar[bool] = False
    proximal: ClassVar[bool] = False  # takes an l1 term
    directed: ClassVar[bool] = False
    wide: ClassVar[bool] = True  # more weights than a Hessian can be made for
    # The entries of its state that have a row for each link end, rather than for each node.
    per_link: ClassVar[tuple[str, ...]] = ()
    # A round is many exchanges: links fail anew in each, and the fleet checks after every round.
    long_rounds: ClassVar[bool] = False
    # Its start needs each node's Hessian bound, which the set-up then keeps for it in `nodes.bounds`.
    takes_bounds: ClassVar[bool] = False
    idling_floor: ClassVar[float] = 0.1

    def check(self, plan: Plan) -> list[str]:
        """Raise `InputError` if the job cannot work, and return what to warn of before it starts."""
        return []

    def start(self, nodes: Nodes) -> Steps[State]:
        """Return the first state. May yield `Sum`."""
        yield from ()
        return {"x": nodes.first_estimates()}

    @abstractmethod
    def advance(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        """Run round k, and return the entries that change. May yield `Broadcast` and `PerLink`."""

    def renew(self, state: State, nodes: Nodes, k: int) -> Steps[State]:
        """Return the entries to change after round k. May yield `Sum`: sleeping nodes take part too."""
        yield from ()
        return {}

    def link_state(self, state: State, links: Links) -> Array | None:
        """What is worth keeping of each link end when the fleet's members change. Of the rest, only x is."""
        return None

    def estimates(self, state: State, rounds: int) -> Array:
        return state["x"]

    def smoothing(self, state: State) -> float | None:
        """The width over which it rounds the hinge off, if it does. The stopping rule needs one."""
        return None

    def idling_ratio(self, state: State) -> float:
        """The default δ of the geometric schedule."""
        return 0.95

    def called_on(self, plan: Plan, ids: Index, k: int) -> Mask | None:
        """Which of these nodes take part in round k, if not all that are awake."""
        return None

    def gradient_code(self, plan: Plan) -> Code | None:
        """A code has each node hold copies of other nodes' rows."""
        return None
