"""What a method sees of the nodes that it runs on."""

from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.curvature import Curvature
from edgeopt.core.links import Links
from edgeopt.core.objective import Objective
from edgeopt.core.plan import Plan
from edgeopt.core.scaling import Scaling


@dataclass(frozen=True)
class Nodes:
    """A block of nodes: one on a device, all of them in the array engine. Arrays have a row for each."""

    plan: Plan
    links: Links
    cost: Objective
    scaling: Scaling
    curvature: Curvature

    @property
    def fleet_size(self) -> int:
        return self.plan.graph.size

    def zeros(self) -> Array:
        return np.zeros((self.cost.count, self.cost.width))

    def everywhere(self, vector: Array) -> Array:
        """Give every node of the block the same vector."""
        return np.tile(vector, (self.cost.count, 1))
