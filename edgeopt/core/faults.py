"""Injected faults, drawn from the seed."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array, Mask
from edgeopt.core.chance import Purpose, pair, uniform
from edgeopt.core.links import Links


@dataclass(frozen=True)
class Faults:
    seed: int
    link_failure: float
    message_loss: Array  # by sender

    def links_up(self, links: Links, k: int) -> Mask:
        """Scheduled absence: both ends get the same answer."""
        if not self.link_failure:
            return np.ones(len(links), bool)
        link = pair(np.minimum(links.owner, links.peer), np.maximum(links.owner, links.peer))
        return uniform(self.seed, Purpose.LINK_FAILURE, link, k) >= self.link_failure

    def delivered(self, links: Links, k: int, step: int) -> Mask:
        """Unscheduled absence: each direction is drawn alone, and the sender does not act on it."""
        chance = self.message_loss[links.peer]
        if not chance.any():
            return np.ones(len(links), bool)
        return uniform(self.seed, Purpose.MESSAGE_LOSS, pair(links.peer, links.owner), k, step) >= chance
