"""What the parts of a node hand to their driver, since they do no I/O themselves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from edgeopt.core.objective.problem import Effort
from edgeopt.transport.port import Message


@dataclass(slots=True)
class Work:
    """Run `compute`, in a thread if it is `heavy`. Then call `finish` with its result, or its exception."""

    compute: Callable[[], Any]
    finish: Callable[[Any], list[Message]]
    heavy: bool
    effort: Effort  # which `compute` adds to

    def attempt(self) -> Any:
        """Return what `finish` takes."""
        try:
            return self.compute()
        except Exception as error:
            return error


@dataclass(slots=True)
class Poll:
    """Send these, and do this work. Poll again after it, at the next message, or at `wake_at`."""

    send: list[Message] = field(default_factory=list)
    work: Work | None = None
    wake_at: float = math.inf
    rest_until: float | None = None  # the rounds need nothing of this node before then

    def __ior__(self, other: "Poll") -> "Poll":
        """Join the other to this one, in place: a node polls for every message."""
        self.send += other.send
        self.work, self.rest_until = self.work or other.work, self.rest_until or other.rest_until
        if other.wake_at < self.wake_at:
            self.wake_at = other.wake_at
        return self
