"""The on_progress callback: called once for each convergence check, on any engine."""

from collections.abc import Callable
from threading import Event, Lock

from edgeopt.api.results import Progress
from edgeopt.core.solver import Solver
from edgeopt.protocol.messages import CheckRecord

OnProgress = Callable[[Progress], object]


class Follower:
    """Passes each check to the callback, and sets `stop` if that returns True or raises."""

    def __init__(self, callback: OnProgress | None = None) -> None:
        self.stop = Event()
        self.error: BaseException | None = None
        self._callback, self._round, self._lock = callback, -1, Lock()
        self._first_round = 0  # of the fit under way. With a test, the rounds go on through both fits

    def observe(self, solver: Solver) -> None:
        if self._callback and solver.history and solver.history[-1].round > self._round:
            self._first_round = max(self._first_round, solver.stage.first_round if solver.stage else 0)
            self.tell(CheckRecord.model_validate(solver.history[-1], from_attributes=True))

    def tell(self, check: CheckRecord, is_last: bool = False) -> None:
        """The last check comes from the verdict, which counts the rounds of the final fit alone."""
        check = check.model_copy(update={"round": check.round + self._first_round * is_last})
        with self._lock:  # every node reports the same check, some from threads of their own
            if not self._callback or check.round <= self._round or self.stop.is_set():
                return
            self._round = check.round
            try:
                if self._callback(Progress(**dict(check))):
                    self.stop.set()
            except BaseException as error:  # kept for the caller, so that it is not taken for a node's crash
                self.error = error
                self.stop.set()
