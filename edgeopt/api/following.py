"""Calls a user's callback once for each of the fleet's checks, on any engine."""

from collections.abc import Callable
from threading import Event, Lock

from edgeopt.api.results import Progress
from edgeopt.core.solver import Solver
from edgeopt.protocol.messages import CheckRecord

OnProgress = Callable[[Progress], object]


class Follower:
    def __init__(self, callback: OnProgress | None = None) -> None:
        self.stop = Event()
        self.error: BaseException | None = None
        self._callback, self._round, self._lock = callback, -1, Lock()

    def observe(self, solver: Solver) -> None:
        if self._callback and solver.history and solver.history[-1].round > self._round:
            self.tell(CheckRecord.model_validate(solver.history[-1], from_attributes=True))

    def tell(self, figures: CheckRecord) -> None:
        with self._lock:  # every node comes by with the same check, some on threads of their own
            if not self._callback or figures.round <= self._round or self.stop.is_set():
                return
            self._round = figures.round
            try:
                if self._callback(Progress(**dict(figures))):
                    self.stop.set()
            except BaseException as error:  # it is the caller's, and must not pass for a node's crash
                self.error = error
                self.stop.set()
