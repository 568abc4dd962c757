"""What every engine takes and returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from edgeopt.core.arrays import Array
from edgeopt.core.solver import Observe
from edgeopt.fleet.operations import Attention
from edgeopt.fleet.outcome import Outcome
from edgeopt.job.prepare import Fleet
from edgeopt.transport.address import Address


@dataclass(frozen=True)
class Controls:
    brokers: Sequence[Address] = ()
    attention: Attention = field(default_factory=Attention)
    observe: Observe | None = None
    pooled_x: Array | None = None  # the pooled fit, if known, for an engine that measures errors from it


Engine = Callable[[Fleet, Controls], Outcome]
