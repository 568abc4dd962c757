"""What every engine takes and returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from threading import Event

import numpy as np

from edgeopt.core.arrays import Array, Index
from edgeopt.core.scaling import Scaling
from edgeopt.core.solver import Observe, Solver
from edgeopt.core.stopping import Check, Status
from edgeopt.job.prepare import Fleet
from edgeopt.node.outbox import Traffic
from edgeopt.transport.address import Address


@dataclass(frozen=True)
class Outcome:
    """The fleet at one moment. Arrays have a row for each node."""

    status: Status | None  # None while it runs
    history: list[Check]
    scaling: Scaling | None
    x: Array
    rounds: Index
    activations: Index
    gradients: Index
    messages_sent: Index
    bytes_sent: Index
    messages_lost: Index
    traffic: Sequence[Traffic]
    warnings: list[str]
    missing: Sequence[int] = ()  # the nodes that are waited for, or were given up on
    trouble: str = ""


@dataclass(frozen=True)
class Controls:
    broker: Address | None = None
    stop: Event = field(default_factory=Event)
    watch: Callable[[Outcome], None] = lambda outcome: None
    observe: Observe | None = None


Engine = Callable[[Fleet, Controls], Outcome]


def gather(solvers: Sequence[Solver], traffic: Sequence[Traffic], status: Status | None) -> Outcome:
    """Join the blocks of a fleet. They all get the same checks, so the longest history is everyone's."""
    furthest = max(solvers, key=lambda solver: len(solver.history))
    return Outcome(
        status=status,
        history=list(furthest.history),
        scaling=furthest.scaling,
        x=np.vstack([solver.x for solver in solvers]),
        rounds=np.concatenate([np.full(len(solver.x), solver.round) for solver in solvers]),
        activations=np.concatenate([solver.counts.activations for solver in solvers]),
        gradients=np.concatenate([solver.counts.gradients for solver in solvers]),
        messages_sent=np.concatenate([solver.counts.messages_sent for solver in solvers]),
        bytes_sent=np.concatenate([solver.counts.bytes_sent for solver in solvers]),
        messages_lost=np.concatenate([solver.links.count(solver.counts.lost) for solver in solvers]),
        traffic=traffic,
        warnings=list(furthest.warnings),
    )
