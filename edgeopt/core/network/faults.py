"""Injected faults, drawn from the seed: link failures, message loss, gradient failures and stragglers."""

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
        probabilities = self.link_failure, self.message_loss, self.gradient_failure
        return not (self.stragglers or any(probability.any() for probability in probabilities))

    def links_up(self, links: Links, k: int, step: int = 0) -> Mask:
        """Return which links are up in round k. Both ends get the same answer, so neither waits for the other."""
        probability = self.link_failure[links.ends]
        if not probability.any():
            return np.ones(len(links), bool)
        link = pair(np.minimum(links.owner, links.peer), np.maximum(links.owner, links.peer))
        return uniform(self.seed, Purpose.LINK_FAILURE, link, k, step) >= probability

    def losses(self, senders: Index, receivers: Index, k: int, step: int) -> Index:
        """Return how many tries are lost before one arrives, unknown to the receiver.

        Each direction is drawn independently.
        """
        probability, lost = self.message_loss[senders], np.zeros(len(senders), np.intp)
        if probability.any():
            draw = uniform(self.seed, Purpose.MESSAGE_LOSS, pair(senders, receivers), k, step)
            unlucky = draw < probability
            # n tries in a row are lost with probability pⁿ.
            tries = np.log(np.maximum(draw[unlucky], 1e-16)) / np.log(
                np.minimum(probability[unlucky], 1 - 1e-9)
            )
            lost[unlucky] = np.maximum(tries, 1)
        if self.stragglers:
            late = shuffled(self.seed, Purpose.STRAGGLER, len(self.message_loss), k)[: self.stragglers]
            lost += np.isin(senders, late)
        return lost

    def gradients_work(self, nodes: Index, k: int) -> Mask:
        probability = self.gradient_failure[nodes]
        if not probability.any():
            return np.ones(len(nodes), bool)
        return uniform(self.seed, Purpose.GRADIENT_FAILURE, nodes, k) >= probability
