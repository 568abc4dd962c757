"""Newton's method over fleet-wide sums: the one loop, which `newton`, the stopping rule and the pooled fit share.

A subclass says what its sums carry. Each has the root solve and check the step with a `NewtonSystem`.
"""

from abc import ABC, abstractmethod
from itertools import count
from typing import Generic, TypeVar

from edgeopt.core.arrays import Array
from edgeopt.core.requests import Steps

Step = TypeVar("Step")


class NewtonIteration(ABC, Generic[Step]):
    def run(self, point: Array) -> Steps[tuple[Array, Step]]:
        """Return the last point, and the step from it."""
        step = yield from self.newton_step(point)
        for k in count():
            if (yield from self.ends(k, point, step)):
                break
            point, step = yield from self.line_search(point, step)
        return point, step

    @abstractmethod
    def newton_step(self, point: Array) -> Steps[Step]:
        """Sum the derivatives at the point, and return the root's step."""

    @abstractmethod
    def ends(self, k: int, point: Array, step: Step) -> Steps[bool]:
        """Whether to stop here, after k steps."""

    @abstractmethod
    def line_search(self, point: Array, step: Step) -> Steps[tuple[Array, Step]]:
        """Find how far to follow the step. Return that point, and the Newton step from it."""
