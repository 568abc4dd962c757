"""What the core asks of an engine. It yields a request, and is resumed with the answer."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from edgeopt.core.arrays import Array, Mask

T = TypeVar("T")
Steps = Generator[Any, Any, T]


@dataclass(frozen=True)
class Exchange:
    """Swap values with the neighbours. The answer is `Arrivals`. Masks have an entry for each link end."""

    step: int  # a round may hold several exchanges
    values: Array  # a row for each link end if `per_link`, else for each node
    per_link: bool
    sending: Mask
    expected: Mask  # false where the seed says that nothing will come, so that nobody waits for it


@dataclass(frozen=True)
class Arrivals:
    values: Array  # a row for each link end, finite but meaningless where nothing arrived
    arrived: Mask


@dataclass(frozen=True)
class Sum:
    """Add one row of `parts` from every node of the fleet. The answer is `then(total)`.

    One node calls `then` and publishes what it returns, so a decision made there is the same on
    all nodes, even if their processors round differently.
    """

    parts: Array
    then: Callable[[Array], Array] = lambda total: total
    add: np.ufunc = np.add


@dataclass(frozen=True)
class NextRound:
    """A round is about to begin: the place to keep a period. There is no answer."""


Request = Exchange | Sum | NextRound
