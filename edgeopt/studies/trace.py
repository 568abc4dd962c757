"""One run, watched from outside: its true error as its costs mount."""

import threading
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.solver import Solver
from edgeopt.core.stopping import Status
from edgeopt.engines import find_engine
from edgeopt.engines.engine import Controls
from edgeopt.job.files import JobFile
from edgeopt.job.prepare import prepare
from edgeopt.studies.pooled import Pooled, pooled_fit

# Totals over the fleet. `bytes` leaves out the stopping rule's sums, which are no part of a method.
COSTS = ("round", "activations", "gradients", "bytes")


@dataclass(frozen=True)
class Trace:
    """`curves` holds the COSTS at each sample and, with x* the pooled fit and x̄ the nodes' mean:

    - error: the mean of ‖x_i − x*‖ / ‖x*‖; worst_error: its largest
    - squared_error: the mean of ‖x_i − x*‖²
    - disagreement: the largest ‖x_i − x̄‖ / ‖x*‖
    - objective, if asked for: the mean of F(x_i)
    """

    seed: int
    status: Status
    curves: dict[str, Array]
    best_objective: float
    warnings: list[str]

    def cost_to(self, cost: str, errors: Array, target: float) -> float:
        """Return the cost at which `errors`, one for each sample, first reach the target; NaN if never."""
        reached = np.flatnonzero(errors <= target)
        return float(self.curves[cost][reached[0]]) if len(reached) else np.nan


def trace(file: JobFile, engine: str = "array", objective: bool = False) -> Trace:
    fleet = prepare(file)
    pooled = pooled_fit(fleet)
    recorder = Recorder(pooled, len(fleet.shards), objective)
    outcome = find_engine(engine)(fleet, Controls(observe=recorder.observe))
    best = float(pooled.objective(pooled.x[None])[0])
    return Trace(file.job.seed, outcome.status, recorder.curves(), best, outcome.warnings)


class Recorder:
    """Blocks report at their own pace, and maybe from threads. A round is measured once all have."""

    def __init__(self, pooled: Pooled, fleet_size: int, objective: bool) -> None:
        self._pooled = pooled
        self._fleet_size = fleet_size
        self._objective = objective
        self._solvers: set[Solver] = set()
        self._waiting: defaultdict[int, list[Array]] = defaultdict(list)
        self._samples: dict[int, dict[str, float]] = {}
        self._lock = threading.Lock()

    def observe(self, solver: Solver) -> None:
        self._solvers.add(solver)
        if solver.round % max(1, 2 ** solver.round.bit_length() // 256) == 0:  # under 1% apart
            self._record(solver)

    def curves(self) -> dict[str, Array]:
        for solver in self._solvers:
            if solver.status:
                self._record(solver)
        samples = [self._samples[k] for k in sorted(self._samples)]
        return {name: np.array([sample[name] for sample in samples]) for name in samples[0]}

    def _record(self, solver: Solver) -> None:
        counts, k = solver.counts, solver.round
        with self._lock, np.errstate(all="ignore"):
            self._waiting[k].append(
                np.column_stack([counts.activations, counts.gradients, counts.method_bytes, solver.x])
            )
            if sum(map(len, self._waiting[k])) == self._fleet_size:
                costs, x = np.hsplit(np.vstack(self._waiting.pop(k)), [3])
                self._samples[k] = dict(zip(COSTS, [k, *costs.sum(axis=0)], strict=True)) | self._errors(x)

    def _errors(self, x: Array) -> dict[str, float]:
        distances, size = np.linalg.norm(x - self._pooled.x, axis=1), np.linalg.norm(self._pooled.x) or 1.0
        errors = {
            "error": distances.mean() / size,
            "worst_error": distances.max() / size,
            "squared_error": (distances**2).mean(),
            "disagreement": np.linalg.norm(x - x.mean(axis=0), axis=1).max() / size,
        }
        return errors | ({"objective": self._pooled.objective(x).mean()} if self._objective else {})
