"""The cost of a score for each class."""

from collections.abc import Callable, Sequence

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.objective.linear import LinearCost
from edgeopt.core.objective.problem import Effort, Problem, Shard
from edgeopt.core.objective.row_blocks import Stack, Stacks


class SoftmaxCost(LinearCost):
    """Shifting all intercepts alike changes no prediction, so a term that is 0 at the optimum pins their sum to 0."""

    def __init__(self, problem: Problem, shards: Sequence[Shard], effort: Effort, stacks: Stacks) -> None:
        super().__init__(problem, shards, effort, stacks)
        classes, places = self.loss.outputs, np.arange(self.width)
        # Where in x each class has its weights and its intercept, and the way back.
        self._places = np.hstack(
            [part.reshape(classes, -1) for part in np.split(places, [self.weight_count])]
        )
        self._order = np.argsort(self._places.ravel())
        self._pin = (places >= self.weight_count) / classes

    def _penalty(self, x: Array) -> Array:
        return super()._penalty(x) + (x @ self._pin) ** 2 / 2

    def hessian(self, x: Array) -> Array:
        def of_rows(stack: Stack) -> Array:
            chances = self.loss.curvature(*self.scored(stack, x))
            spread = (chances * np.sqrt(stack.weights)[..., None])[..., None] * stack.rows[:, :, None, :]
            spread = spread.reshape(*stack.weights.shape, -1)
            hessians, size = -(spread.swapaxes(1, 2) @ spread), stack.rows.shape[2]
            for output in range(self.loss.outputs):
                own = slice(output * size, (output + 1) * size)
                hessians[:, own, own] += stack.gram(chances[..., output])
            return self._in_order(hessians)

        self.effort.flops += self.count * self.width**3 * 2 / 3
        return self._matrix(of_rows) + np.outer(self._pin, self._pin)

    def typical_hessian(self, x: Array) -> Array:
        return self.hessian(x)

    def scored(self, stack: Stack, x: Array) -> tuple[Array, Array]:
        return stack.scores(x[stack.nodes][:, self._places.T]), stack.targets

    def _bound(self) -> Array:
        """Böhning's bound, ½ (I − 11ᵀ/K) ⊗ AᵀA."""
        centring = np.eye(self.loss.outputs)[None] - 1 / self.loss.outputs
        bound = self._matrix(
            lambda stack: self._in_order(np.asarray(np.kron(centring, stack.gram(self.loss.curvature_bound))))
        )
        return bound + np.outer(self._pin, self._pin)

    def _penalty_slope(self, x: Array) -> Array:
        return super()._penalty_slope(x) + np.outer(x @ self._pin, self._pin)

    def _typical(self, stack: Stack, x: Array) -> Array:
        chances = self.loss.curvature(*self.scored(stack, x))
        return chances * (1 - chances)

    def _back(self, stack: Stack, per_score: Array, back: Callable[[Array], Array]) -> Array:
        slopes = back(stack.weights[..., None] * per_score)
        return slopes.swapaxes(1, 2).reshape(len(slopes), -1)[:, self._order]

    def _in_order(self, matrices: Array) -> Array:
        return matrices[:, self._order[:, None], self._order]
