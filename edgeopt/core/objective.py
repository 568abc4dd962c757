"""The local costs f_i of a block of nodes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edgeopt.core.arrays import Array, Index, dots, times
from edgeopt.core.constraints import Constraint
from edgeopt.core.losses import Loss

LOSS_FLOPS = 20  # for one row, with its exponential


@dataclass(frozen=True)
class Shard:
    """One node's own rows."""

    rows: Array
    targets: Array


@dataclass(frozen=True)
class Problem:
    """What is fitted."""

    loss: Loss
    l2: float
    intercept: bool
    standardize: bool
    constraint: Constraint | None = None


@dataclass
class Effort:
    """Counted work, from which a simulation tells how long a board would take."""

    flops: float = 0.0
    rows_streamed: int = 0  # taken in order so far, beyond the first batch


@dataclass(frozen=True)
class Stack:
    """The rows of some nodes, padded to one length with rows of weight 0."""

    nodes: Index
    rows: Array
    targets: Array
    weights: Array


class Objective:
    """f_i(x) = row_weight · Σ_own rows loss(xᵀa, y) + (l2/2) ‖w‖², where x is w, then any intercept."""

    def __init__(
        self, problem: Problem, shards: Sequence[Shard], row_weight: float, effort: Effort | None = None
    ) -> None:
        self.effort = effort or Effort()
        self.loss = problem.loss
        self.count = len(shards)
        self.features = shards[0].rows.shape[1]
        self.width = self.features + problem.intercept
        self.ridge = np.where(np.arange(self.width) < self.features, problem.l2, 0.0)
        self.sizes = np.array([len(shard.targets) for shard in shards])
        self._pass_flops = int(self.sizes.sum()) * (4 * self.width + LOSS_FLOPS)
        # Only nodes of like size share a stack, so padding at most doubles the memory.
        sizes = np.array([len(shard.targets).bit_length() for shard in shards])
        self._stacks = [
            self._stack(shards, np.flatnonzero(sizes == size), row_weight) for size in np.unique(sizes)
        ]

    def value(self, x: Array) -> Array:
        losses = self._each(x, lambda stack, t: dots(stack.weights, self.loss.value(t, stack.targets)))
        return losses + dots(self.ridge * x, x) / 2

    def gradient(self, x: Array) -> Array:
        def of_rows(stack: Stack, t: Array) -> Array:
            return times(stack.rows.swapaxes(1, 2), stack.weights * self.loss.slope(t, stack.targets))

        return self._each(x, of_rows) + self.ridge * x

    def batch_gradient(self, x: Array, picks: Index) -> Array:
        """Estimate the gradient from some of each node's rows: `picks` has their numbers."""
        gradient = self.ridge * x
        self.effort.flops += 4 * picks.size * self.width
        for stack in self._stacks:
            picked = np.arange(len(stack.nodes))[:, None], picks[stack.nodes]
            rows, weights = stack.rows[picked], stack.weights[picked] * self.sizes[stack.nodes, None]
            slopes = weights * self.loss.slope(times(rows, x[stack.nodes]), stack.targets[picked])
            gradient[stack.nodes] += times(rows.swapaxes(1, 2), slopes) / picks.shape[1]
        return gradient

    def steepest_row(self) -> Array:
        """Return, for each node, the most curvature that a batch of one row can have."""
        origin = np.zeros((self.count, self.width))
        longest = self._each(
            origin, lambda stack, _: (stack.weights * dots(stack.rows, stack.rows)).max(axis=1)
        )
        return self.loss.curvature_bound * self.sizes * longest

    def hessian(self, x: Array) -> Array:
        self.effort.flops += self.count * self.width**3 * 2 / 3  # whoever asks for it solves with it
        if self.loss.quadratic:
            return self._constant_hessian
        grams = self._each(x, lambda stack, t: self._gram(stack, self.loss.curvature(t, stack.targets)))
        return grams + np.diag(self.ridge)

    def chord_hessian(self, x: Array) -> Array:
        grams = self._each(x, lambda stack, t: self._gram(stack, self.loss.chord(t, stack.targets)))
        return grams + np.diag(self.ridge)

    def hessian_bound(self) -> Array:
        """Return, for each node, a matrix that its Hessian never exceeds."""
        origin = np.zeros((self.count, self.width))
        return self._each(origin, lambda stack, _: self._gram(stack, self.loss.curvature_bound)) + np.diag(
            self.ridge
        )

    @cached_property
    def _constant_hessian(self) -> Array:
        return self.hessian_bound()

    def _gram(self, stack: Stack, curvature: Array | float) -> Array:
        self.effort.flops += stack.rows.size * self.width
        scaled = stack.rows * np.sqrt(stack.weights * curvature)[..., None]
        return scaled.swapaxes(1, 2) @ scaled

    def _each(self, x: Array, compute: Callable[[Stack, Array], Array]) -> Array:
        """Call `compute` with each stack and its scores, and put the results in node order."""
        parts = [compute(stack, times(stack.rows, x[stack.nodes])) for stack in self._stacks]
        self.effort.flops += self._pass_flops
        if len(parts) == 1:
            return parts[0]
        whole = np.empty((self.count, *parts[0].shape[1:]))
        for stack, part in zip(self._stacks, parts, strict=True):
            whole[stack.nodes] = part
        return whole

    def _stack(self, shards: Sequence[Shard], nodes: Index, row_weight: float) -> Stack:
        shape = len(nodes), max(len(shards[node].targets) for node in nodes)
        stack = Stack(nodes, np.zeros((*shape, self.width)), np.zeros(shape), np.zeros(shape))
        for place, node in enumerate(nodes):
            own = place, slice(len(shards[node].targets))
            stack.rows[own][:, : self.features] = shards[node].rows
            stack.rows[own][:, self.features :] = 1
            stack.targets[own] = shards[node].targets
            stack.weights[own] = row_weight
        return stack
