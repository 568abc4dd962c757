"""Injected faults, drawn from the seed."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask
from edgeopt.core.network.links import Links
from edgeopt.core.rng import Purpose, pair, shuffled, uniform


@dataclass(frozen=True)
class Faults:
    seed: int
    link_failure: Array  # by link end, and alike at both
    message_loss: Array  # by sender
    gradient_failure: Array  # by node
    stragglers: int = 0  # so many nodes in each round are heard by nobody

    @property
    def absent(self) -> bool:
        chances = self.link_failure, self.message_loss, self.gradient_failure
        return not (self.stragglers or any(chance.any() for chance in chances))

    def links_up(self, links: Links, k: int, step: int = 0) -> Mask:
        """Scheduled absence: both ends get the same answer."""
        chance = self.link_failure[links.ends]
        if not chance.any():
            return np.ones(len(links), bool)
        link = pair(np.minimum(links.owner, links.peer), np.maximum(links.owner, links.peer))
        return uniform(self.seed, Purpose.LINK_FAILURE, link, k, step) >= chance

    def losses(self, senders: Index, receivers: Index, k: int, step: int) -> Index:
        """Unscheduled absence: how many tries are lost before one arrives. Each direction is drawn alone."""
        chance, lost = self.message_loss[senders], np.zeros(len(senders), np.intp)
        if chance.any():
            draw = uniform(self.seed, Purpose.MESSAGE_LOSS, pair(senders, receivers), k, step)
            unlucky = draw < chance
            # n tries in a row are lost with chance pⁿ.
            tries = np.log(np.maximum(draw[unlucky], 1e-16)) / np.log(np.minimum(chance[unlucky], 1 - 1e-9))
            lost[unlucky] = np.maximum(tries, 1)
        if self.stragglers:
            late = shuffled(self.seed, Purpose.STRAGGLER, len(self.message_loss), k)[: self.stragglers]
            lost += np.isin(senders, late)
        return lost

    def gradients_work(self, nodes: Index, k: int) -> Mask:
        chance = self.gradient_failure[nodes]
        if not chance.any():
            return np.ones(len(nodes), bool)
        return uniform(self.seed, Purpose.GRADIENT_FAILURE, nodes, k) >= chance
