"""Newton's method over fleet-wide sums: the one loop, which `newton`, the stopping rule and the pooled fit share.

    step = newton_step(x)                  sum the derivatives; the root solves, and checks the step
    until the step ends the iteration:
        x, step = line_search(x, step)     find how far to follow it, and the next step from there

A subclass says what the sums carry. Only the root calls `solve`, `is_short`, `confirms` and `rounding_error`.
"""

from abc import ABC, abstractmethod
from itertools import count
from typing import Generic, TypeVar

import numpy as np

from edgeopt.core.arrays import EPSILON, Array, length, solve
from edgeopt.core.newton.curvature import NEGLIGIBLE, Curvature
from edgeopt.core.newton.distance import Distance
from edgeopt.core.objective.cost import Cost
from edgeopt.core.objective.quadratic import FactoredHessians, Hessians
from edgeopt.core.objective.scaling import Scaling
from edgeopt.core.requests import Steps

# While no row's score moves further than this, the Hessian changes by about a tenth at most.
TRUSTED_REACH = 0.1
# The curvature given to flat directions under a nonsmooth term, which may need x to move along them.
FLAT_CURVATURE = 1e-7
Step = TypeVar("Step")


class NewtonIteration(ABC, Generic[Step]):
    curvature: Curvature
    distance: Distance

    def __init__(self, cost: Cost, scaling: Scaling, fleet_size: int) -> None:
        self.cost = cost.pooled()
        self.nonsmooth = cost.nonsmooth
        self.scaling = scaling
        self.block_size, self.fleet_size = cost.count, fleet_size

    def run(self, point: Array) -> Steps[tuple[Array, Step]]:
        """Return the last point, and the step from it."""
        step = yield from self.newton_step(point)
        for k in count():
            if (yield from self.ends(k, point, step)):
                break
            point, step = yield from self.line_search(point, step)
        return point, step

    @abstractmethod
    def newton_step(self, point: Array) -> Steps[Step]: ...

    @abstractmethod
    def line_search(self, point: Array, step: Step) -> Steps[tuple[Array, Step]]: ...

    @abstractmethod
    def ends(self, k: int, point: Array, step: Step) -> Steps[bool]: ...

    def solve(self, point: Array, gradient: Array, whitened: Array) -> tuple[Array, bool]:
        """Return the step, which is to be subtracted, and whether the Hessian has curvature in every direction.

        `whitened` is the Hessian in the basis that whitens its bound. Without curvature the step only descends.
        """
        whitened, curved = self._definite(whitened)
        whitening, flat = self.curvature.directions
        if not self.nonsmooth or not np.isfinite(whitened).all():
            return whitening @ solve(whitened, gradient @ whitening), curved
        rows = self.curvature.unwhitening()
        root = np.vstack([np.linalg.cholesky(whitened).T @ rows.whitening, FLAT_CURVATURE**0.5 * rows.flat])
        gradient = gradient - gradient @ flat @ rows.flat  # which is rounding
        benign = not flat.size and np.abs(whitening * self.curvature.scale[:, None]).max(initial=0) < 1e3
        hessians = Hessians((root.T @ root)[None]) if benign else FactoredHessians(root[None])
        step = point - self.nonsmooth.newton_point(hessians, gradient[None], point[None])[0]
        # Beside the l1 term's gradient, a direction without curvature cannot pass for a minimum.
        return step, curved or bool(self.nonsmooth.l1)

    def is_short(self, step: Array) -> bool:
        """Whether the Hessian holds along the whole step, but for any jumps in it."""
        loss = self.cost.loss
        if loss.quadratic or not loss.convex:
            return True
        size = self.curvature.scale @ np.abs(step)  # the bound has lost what is less than its rounding
        all_rows = self.scaling.row_count * (step @ self.curvature.bound @ step + EPSILON * size**2)
        return bool(all_rows / loss.curvature_bound <= (TRUSTED_REACH * loss.delta) ** 2)

    def confirms(self, step: Array, point: Array, error: float) -> bool:
        """The shortest step can take a row over a jump in the curvature, so a far shorter one must follow it."""
        if not self.cost.loss.curvature_jumps:
            return True
        reach, rounding = self.distance.reach, 10 * self.rounding_error(point)
        short = self.distance.relative(step, point) <= max(1e-3 * error, 1e-12, rounding)
        # Or it is lost in the rounding of the scores, as beside a large intercept.
        return short or length(reach * step) <= 5 * self.distance.resolution * length(reach * point)

    def rounding_error(self, point: Array) -> float:
        """Estimate how far the rounding of the columns moves the optimum, which no step can show."""
        whitening, scale = self.curvature.directions.whitening, self.curvature.scale
        spread = np.linalg.norm(whitening, axis=1)
        # A change δA moves it by H⁻¹ (δAᵀr − AᵀδA x) / n, and independent errors add up as √n.
        of_residuals = self.distance.gradient_scale * length(spread * scale)
        moved = EPSILON / 2 * spread * (of_residuals + length(scale * point)) / self.scaling.row_count**0.5
        return self.distance.relative(moved, point)

    def _definite(self, whitened: Array) -> tuple[Array, bool]:
        # A robust loss has little curvature wherever residuals are large. Only its shape must be sound.
        size = np.abs(np.diag(whitened)).min(initial=1) if self.cost.loss.robust else 1.0
        least = NEGLIGIBLE * (size or 1.0)
        try:
            np.linalg.cholesky(whitened - least * np.eye(len(whitened)))
        except np.linalg.LinAlgError:
            if not np.isfinite(whitened).all():
                return whitened, False
            values, vectors = np.linalg.eigh(whitened)
            least = max(least, NEGLIGIBLE * np.abs(values).max())
            return (vectors * np.maximum(np.abs(values), least)) @ vectors.T, False
        return whitened, True
