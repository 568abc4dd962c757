"""The papers' error curves, and the numbers that they read off them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.studies.trace import Trace


@dataclass(frozen=True)
class Metric:
    name: str
    curve: Callable[[Trace], Array]

    def last(self, run: Trace) -> float:
        return float(np.nan_to_num(self.curve(run)[-1], nan=np.inf, posinf=np.inf))

    def limit(self, run: Trace) -> float:
        """The mean over the last fifth of the rounds, since a stochastic method keeps fluctuating."""
        rounds = run.curves["round"]
        return float(self.curve(run)[rounds >= 0.8 * rounds[-1]].mean())

    def slope(self, run: Trace) -> float:
        """The slope on log-log axes, over the last nine tenths of the rounds."""
        rounds = run.curves["round"]
        late = rounds >= rounds[-1] / 10
        return float(np.polyfit(np.log(rounds[late]), np.log(self.curve(run)[late]), 1)[0])

    def cost_to(self, run: Trace, target: float, cost: str = "activations") -> float:
        """The cost of the first round that reaches the target, or NaN.

        Samples lie up to 1% apart, which is more than some savings, so this interpolates between them.
        """
        errors, rounds = self.curve(run), run.curves["round"]
        first = int(np.argmax(errors <= target))
        if first == 0:
            return float(run.curves[cost][0]) if errors[0] <= target else np.nan
        around = [first, first - 1]
        crossing = np.interp(target, errors[around], rounds[around])
        return float(np.interp(np.ceil(crossing), rounds, run.curves[cost]))

    def saving(self, run: Trace, baseline: Trace, target: float, cost: str = "activations") -> float:
        return float(1 - np.divide(self.cost_to(run, target, cost), self.cost_to(baseline, target, cost)))


def _gap(run: Trace) -> Array:
    return np.abs(run.curves["objective"] - run.best_objective)  # rounding can make it negative


DISTANCE = Metric("mean ‖xᵢ − x*‖ / ‖x*‖", lambda run: run.curves["error"])
WORST_DISTANCE = Metric("largest ‖xᵢ − x*‖ / ‖x*‖", lambda run: run.curves["worst_error"])
SQUARED_DISTANCE = Metric("mean ‖xᵢ − x*‖²", lambda run: run.curves["squared_error"])
DISAGREEMENT = Metric("largest distance from the nodes' mean / ‖x*‖", lambda run: run.curves["disagreement"])
RELATIVE_GAP = Metric("mean (f(xᵢ) − f*) / f*", lambda run: _gap(run) / run.best_objective)
GAP_LEFT = Metric("mean (f(xᵢ) − f*) / (f(0) − f*)", lambda run: _gap(run) / _gap(run)[0])
