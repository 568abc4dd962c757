"""Everything about a run that all nodes know before it starts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.faults import Faults
from edgeopt.core.graph import Graph
from edgeopt.core.objective import Problem

if TYPE_CHECKING:
    from edgeopt.core.method import Method, Remedy


@dataclass(frozen=True)
class Plan:
    names: tuple[str, ...]
    graph: Graph
    weights: Array
    problem: Problem
    method: Method
    on_loss: Remedy
    faults: Faults
    rounds: int
    tolerance: float

    @cached_property
    def mixing_spectrum(self) -> Array:
        """The eigenvalues of W, in rising order."""
        return 1 - np.linalg.eigvalsh(self.graph.laplacian(self.weights)).astype(float)[::-1]
