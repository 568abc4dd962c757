"""One round of any method: which links count, and what stands in for a lost message."""

from dataclasses import dataclass
from itertools import count

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask
from edgeopt.core.method import Broadcast, Heard, PerLink, State
from edgeopt.core.nodes import Nodes
from edgeopt.core.requests import Arrivals, Exchange, Steps


@dataclass
class Counts:
    activations: Index  # by node
    lost: Index  # by link end: values that were sent to it and not heard


class Rounds:
    def __init__(self, nodes: Nodes, counts: Counts) -> None:
        self.nodes = nodes
        self.counts = counts
        # For each step of a round: the last value heard at each link end, and whether there is one.
        self.held: dict[int, tuple[Array, Mask]] = {}

    def run(self, state: State, k: int) -> Steps[State]:
        plan, links = self.nodes.plan, self.nodes.links
        state = state | (yield from plan.method.renew(state, self.nodes, k))
        self.counts.activations += 1
        up = plan.faults.links_up(links, k)
        advance = plan.method.advance(state, self.nodes, k)
        heard = None
        for step in count():
            try:
                message = advance.send(heard)
            except StopIteration as done:
                return state | done.value
            heard = yield from self._exchange(message, up, k, step)
        raise AssertionError("unreachable")

    def _exchange(self, message: Broadcast | PerLink, up: Mask, k: int, step: int) -> Steps[Heard]:
        plan, links = self.nodes.plan, self.nodes.links
        expected = up & plan.faults.delivered(links, k, step)
        arrivals: Arrivals = yield Exchange(step, message.values, isinstance(message, PerLink), up, expected)
        values, known = arrivals.values, arrivals.arrived
        self.counts.lost += up & ~known
        if plan.on_loss == "hold":
            if step in self.held and not known.all():
                last, ever = self.held[step]
                values, known = np.where(known[:, None], values, last), known | ever
            self.held[step] = values, known
        return Heard(links, values, up & known)
