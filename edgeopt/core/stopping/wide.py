"""The stopping rule for a wide model, whose Hessian cannot be sent.

The l2 term gives every direction of the weights at least that much curvature, so the gradient that is left
bounds the distance from above. Only the intercepts lack the term, and their few rows of the Hessian are sent.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.named_sums import decide
from edgeopt.core.objective.linear import LinearCost
from edgeopt.core.requests import Steps, Sum
from edgeopt.core.stopping.newton_distance import UNKNOWN
from edgeopt.core.stopping.rule import StoppingRule


class _Derivatives(NamedTuple):
    gradient: Array
    of_intercepts: Array  # their rows of the Hessian


class _Distance(NamedTuple):
    error: float = UNKNOWN


class WideStoppingRule(StoppingRule):
    def _error(self, model: Array) -> Steps[tuple[float | None, Array]]:
        nodes, cost, point = self.nodes, self.nodes.cost, model
        assert isinstance(cost, LinearCost)
        if not cost.loss.smooth:
            return None, model
        if self.nonsmooth:  # a mean of estimates lies beside the kinks, where the gradient is not small
            gradients = cost.gradient(nodes.everywhere(model)) / nodes.fleet_size
            point = yield Sum(gradients, partial(self._snapped, model), for_stopping=True)
        at = nodes.everywhere(point)
        times, places = cost.hessian_times(at), np.arange(cost.width)
        rows = [times(nodes.everywhere(1.0 * (places == place))) for place in places[cost.weight_count :]]

        def finish(total: _Derivatives) -> _Distance:
            gradient = total.gradient / nodes.fleet_size
            full_gradient, free, _, _ = self.nonsmooth.face(gradient, point)
            reach = self._reach(full_gradient * free, total.of_intercepts / nodes.fleet_size)
            error = self.distance.relative(reach, point) + self.distance.relative(model - point, point)
            return _Distance(error if np.isfinite(reach).all() else UNKNOWN)

        of_intercepts = np.reshape([row.sum(axis=0) for row in rows], (-1, cost.width))
        part = _Derivatives(cost.gradient(at).sum(axis=0), of_intercepts)
        (error,) = yield from decide(part, finish, _Distance(), for_stopping=True)
        return None if error == UNKNOWN else float(error), point

    def _snapped(self, model: Array, gradient: Array) -> Array:
        stepped = self.nonsmooth.prox(model - gradient, 1.0)
        return self.nonsmooth.project(np.where(self.nonsmooth.at_kink(stepped), stepped, model))

    def _reach(self, full_gradient: Array, of_intercepts: Array) -> Array:
        """Return an offset whose weights, and whose intercepts, are as long as the optimum's can be."""
        count, l2 = self.nonsmooth.weight_count, self.nodes.plan.problem.l2
        cross, own = of_intercepts[:, :count], of_intercepts[:, count:]
        least = np.linalg.eigvalsh(own).min(initial=np.inf) if np.isfinite(own).all() else 0.0
        if not least > 0:
            return np.full_like(full_gradient, np.nan)
        # Let the intercepts follow the weights. That splits the Hessian in two, and the weights' part is ≥ l2.
        follow = np.linalg.solve(own, cross)
        of_weights = full_gradient[:count] - full_gradient[count:] @ follow
        energy = of_weights @ of_weights / l2 + full_gradient[count:] @ np.linalg.solve(
            own, full_gradient[count:]
        )
        reach = np.full_like(full_gradient, np.sqrt(energy / l2 / count))
        of_b = np.sqrt(energy / least) + np.linalg.norm(follow) * np.sqrt(energy / l2)
        reach[count:] = of_b / np.sqrt(max(len(own), 1))
        return reach
