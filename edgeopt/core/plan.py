"""Everything about a run that all nodes know before it starts."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from edgeopt.core.arrays import Array
from edgeopt.core.network.faults import Faults
from edgeopt.core.network.graph import Graph
from edgeopt.core.network.idling import Idling
from edgeopt.core.network.mixing import contraction
from edgeopt.core.objective.problem import Problem

if TYPE_CHECKING:
    from edgeopt.core.gradient_codes import Code
    from edgeopt.core.method import Method, Remedy


@dataclass(frozen=True)
class Plan:
    names: tuple[str, ...]
    seed: int
    graph: Graph
    mixing: Array
    problem: Problem
    method: Method
    on_loss: Remedy | None
    start: Array | None  # one row for all nodes, or one for each
    idling: Idling
    faults: Faults
    rounds: int
    tolerance: float

    @cached_property
    def lowest_mixing(self) -> float:
        """λ_min(W)."""
        return 1 - self.graph.top_eigenvalue(self.mixing)

    @cached_property
    def contraction(self) -> float:
        """μ̄ = ‖E[W²] − 11ᵀ/N‖^½: what one averaging leaves of a disagreement, under failing links."""
        return contraction(self.graph, self.mixing, self.faults.link_failure)

    @cached_property
    def code(self) -> Code | None:
        return self.method.gradient_code(self)
