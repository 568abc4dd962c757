"""Costs of a linear score for each row."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from edgeopt.core.arrays import Array, Index, Mask, dots
from edgeopt.core.objective.cost import Cost
from edgeopt.core.objective.losses import ScoreLoss
from edgeopt.core.objective.problem import Effort, Problem, Shard
from edgeopt.core.objective.row_blocks import Stack, Stacks

LOSS_FLOPS = 20  # for one row, with its exponential
POWER_STEPS = 50


class LinearCost(Cost):
    loss: ScoreLoss
    chord_share = 0.1  # of the typical curvature

    def __init__(self, problem: Problem, shards: Sequence[Shard], effort: Effort, stacks: Stacks) -> None:
        super().__init__(problem, shards, effort)
        self._stacks = stacks
        self._ridge_factor = self.ridge if problem.intercept else problem.l2  # a number is quicker
        self._pass_flops = (4 * stacks.entries + LOSS_FLOPS * int(self.sizes.sum())) * self.loss.outputs

    def with_loss(self, loss: ScoreLoss, chord_share: float = chord_share) -> "LinearCost":
        other = copy(self)
        other.loss, other.chord_share = loss, chord_share
        return other

    def pooled(self) -> Self:
        other = super().pooled()
        if self.count > 1:
            other._stacks = self._stacks.pooled(self.count)
            vars(other).pop("_constant_hessian", None)
        return other

    def _losses(self, x: Array) -> Array:
        return self._of_scores(self._value, x)

    def gradient(self, x: Array) -> Array:
        slopes = self._of_scores(self._slope, x)
        slopes += self._penalty_slope(x)
        return slopes

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        both = self._of_scores(self._value_and_slope, x)
        return both[:, 0] + self._penalty(x), both[:, 1:] + self._penalty_slope(x)

    def batch_gradient(self, x: Array, picks: Index) -> Array:
        self.effort.flops += 4 * picks.size * self.width
        batches = (stack.picked(picks, self.sizes / picks.shape[1]) for stack in self._stacks)
        return self._total(batches, lambda stack: self._slope(stack, x)) + self._penalty_slope(x)

    def steepest_row(self) -> Array:
        longest = self.total(
            lambda stack: (stack.weights * dots(stack.rows, stack.rows)).max(axis=1), add=np.maximum
        )
        return self.loss.curvature_bound * self.sizes * longest

    def hessian(self, x: Array) -> Array:
        self.effort.flops += self.count * self.width**3 * 2 / 3  # whoever asks for it solves with it
        if self.loss.quadratic:
            return self._constant_hessian
        return self._matrix(lambda stack: stack.gram(self.loss.curvature(*self.scored(stack, x))))

    def value_and_gradient_of(self, nodes: Mask, x: Array) -> tuple[Array, Array]:
        # Picking out a node's rows costs as much as a pass over them.
        if self._stacks.only and 3 * np.count_nonzero(nodes) <= self.count:
            return self._among(nodes).value_and_gradient(x[nodes])
        return super().value_and_gradient_of(nodes, x)

    def convex_hessian_of(self, nodes: Mask, x: Array) -> Array:
        if self._stacks.only and not nodes.all():
            return self._among(nodes).hessian(x[nodes])
        return super().convex_hessian_of(nodes, x)

    def typical_hessian(self, x: Array) -> Array:
        if self.loss.quadratic:
            return self._constant_hessian
        return self._matrix(lambda stack: stack.gram(self._typical(stack, x)))

    def hessian_bound(self) -> Array:
        return self._constant_hessian if self.loss.quadratic else self._bound()

    def hessian_times(self, x: Array | None) -> Callable[[Array], Array]:
        """Return what multiplies by the Hessian at x, or by its bound for None, without making it."""
        curvatures = [] if x is None else [self.loss.curvature(*self.scored(own, x)) for own in self._stacks]

        def times(vector: Array) -> Array:
            each = iter(curvatures)

            def of_rows(stack: Stack) -> Array:
                moves = self.scored(stack, vector)[0]
                bent = self.loss.curvature_bound * moves if x is None else self.loss.bend(next(each), moves)
                return self._back(stack, bent, stack.back)

            return self.total(of_rows) + self._penalty_slope(vector)

        return times

    def hessian_diagonal(self, x: Array | None) -> Array:
        """Return the diagonal of the typical Hessian at x, or of the bound for None."""

        def of_rows(stack: Stack) -> Array:
            if x is not None:
                return self._back(stack, self._typical(stack, x), stack.back_squared)
            like = self.scored(stack, self.origin())[0]
            return self._back(stack, np.full_like(like, self.loss.curvature_bound), stack.back_squared)

        return self.total(of_rows) + self.ridge

    def curvature_range(self) -> tuple[Array, Array]:
        if not self.wide:
            return self._range_of_few_rows() or super().curvature_range()
        times = self.hessian_times(None)
        vector, length = np.tile(np.cos(np.arange(self.width) ** 2.0), (self.count, 1)), np.ones(self.count)
        for _ in range(POWER_STEPS):
            vector = times(vector / length[:, None])
            length = np.linalg.norm(vector, axis=1)
        return np.zeros(self.count), 1.1 * length  # power iteration comes from below

    def scored(self, stack: Stack, x: Array) -> tuple[Array, Array]:
        """Return the rows' scores and targets."""
        return stack.scores(x[stack.nodes, :, None])[..., 0], stack.targets

    def total(self, compute: Callable[[Stack], Array], add: np.ufunc = np.add) -> Array:
        """One pass over the rows: add up, by node, what `compute` gives for each stack."""
        self.effort.flops += self._pass_flops
        return compute(self._stacks.only) if self._stacks.only else self._total(self._stacks, compute, add)

    def _among(self, nodes: Mask) -> Self:
        some = copy(self)
        some.count, some.sizes, some._stacks = int(nodes.sum()), self.sizes[nodes], self._stacks.of(nodes)
        some._pass_flops = self._pass_flops * some.count // self.count
        vars(some).pop("_constant_hessian", None)
        return some

    def _of_scores(self, compute: Callable[[Stack, Array], Array], x: Array) -> Array:
        """As `total`, where `compute` needs only `scores` and `back`."""
        self.effort.flops += self._pass_flops
        if only := self._stacks.only:
            return compute(only, x)
        return self._total(self._stacks.for_scores(), lambda stack: compute(stack, x))

    @cached_property
    def _constant_hessian(self) -> Array:
        return self._bound()

    def _range_of_few_rows(self) -> tuple[Array, Array] | None:
        """AAᵀ has the eigenvalues of AᵀA, and is the smaller of the two where rows are fewer than columns."""
        stack = self._stacks.only
        if not stack or self.loss.outputs > 1 or stack.rows.shape[1] >= self.weight_count:
            return None
        if self.ridge.min() < self.ridge.max():  # an intercept, which l2 spares
            return None
        scaled = stack.rows * np.sqrt(stack.weights * self.loss.curvature_bound)[..., None]
        self.effort.flops += scaled.size * scaled.shape[1]
        most = np.linalg.eigvalsh(scaled @ scaled.swapaxes(1, 2))[:, -1] + self.ridge[0]
        return np.full(self.count, self.ridge[0] * self.loss.quadratic), most

    def _bound(self) -> Array:
        return self._matrix(lambda stack: stack.gram(self.loss.curvature_bound))

    def _value(self, stack: Stack, x: Array) -> Array:
        return dots(stack.weights, self.loss.value(*self.scored(stack, x)))

    def _value_and_slope(self, stack: Stack, x: Array) -> Array:
        values, slopes = self.loss.value_and_slope(*self.scored(stack, x))
        return np.concatenate(
            [dots(stack.weights, values)[:, None], self._back(stack, slopes, stack.back)], 1
        )

    def _slope(self, stack: Stack, x: Array) -> Array:
        return self._back(stack, self.loss.slope(*self.scored(stack, x)), stack.back)

    def _penalty_slope(self, x: Array) -> Array:
        return x * self._ridge_factor

    def _typical(self, stack: Stack, x: Array) -> Array:
        scored = self.scored(stack, x)
        curvature = self.loss.curvature(*scored)
        return curvature + self.chord_share * (self.loss.chord(*scored) - curvature)

    def _back(self, stack: Stack, per_score: Array, back: Callable[[Array], Array]) -> Array:
        """From a number for each row's score to one for each entry of x."""
        return back((stack.weights * per_score)[..., None])[..., 0]

    def _matrix(self, compute: Callable[[Stack], Array]) -> Array:
        self.effort.flops += int(self.sizes.sum()) * self.width**2
        matrices = self.total(compute)
        matrices += np.diag(self.ridge)
        return matrices

    def _total(
        self, stacks: Iterable[Stack], compute: Callable[[Stack], Array], add: np.ufunc = np.add
    ) -> Array:
        whole = np.zeros(0)
        for stack in stacks:
            part = compute(stack)
            whole = whole if whole.size else np.zeros((self.count, *part.shape[1:]))
            whole[stack.nodes] = add(whole[stack.nodes], part)
        return whole
