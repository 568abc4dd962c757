"""What is fitted, and to which rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from edgeopt.core.arrays import Array
from edgeopt.core.constraints import Constraint
from edgeopt.core.losses import Loss


@dataclass(frozen=True)
class Shard:
    """One node's own rows."""

    rows: Array
    targets: Array


@dataclass(frozen=True)
class Problem:
    """An estimate x holds the weights, output by output, and then any intercepts."""

    loss: Loss
    l2: float
    intercept: bool
    standardize: bool
    constraint: Constraint | None = None
    l1: float = 0.0
    class_weights: tuple[float, ...] | Literal["balanced"] | None = None

    def width(self, features: int) -> int:
        return self.loss.weight_count(features) + self.intercept * self.loss.outputs


@dataclass
class Effort:
    """Counted work, from which a simulation tells how long a board would take."""

    flops: float = 0.0
    rows_streamed: int = 0  # taken in order so far, beyond the first batch
