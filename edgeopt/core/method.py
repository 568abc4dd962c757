"""The base class of the neighbour methods: a start, and a round that sends to the neighbours and hears from them."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from edgeopt.core.algorithm import Algorithm, NodeBlock, Remedy
from edgeopt.core.consensus import Consensus
from edgeopt.core.nodes import Nodes, State
from edgeopt.core.requests import Steps


@dataclass(frozen=True)
class Method(Algorithm):
    """A method that needs more than these hooks runs a subclass of `Consensus`, kept in its own file."""

    remedy: ClassVar[Remedy | None] = "hold"
    # The entries of its state that have a row for each link end, rather than for each node.
    per_link: ClassVar[tuple[str, ...]] = ()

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

    def idling_ratio(self, state: State) -> float:
        """The default of idling.ratio, the δ of the geometric schedule."""
        return 0.95

    def run_on_block(self, block: NodeBlock) -> Steps[None]:
        return Consensus(self, block).run()
