"""The rows of a block of nodes, scaled and laid out for arithmetic on many nodes at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from edgeopt.core.arrays import Array, Index, slices
from edgeopt.core.objective import Problem, Shard
from edgeopt.core.scaling import Scaling

# A node with more numbers than this keeps no scaled copy of its rows: it scales a piece at a time.
LONG = 2_000_000


@dataclass(frozen=True)
class Stack:
    """Rows `first`, `first` + 1, ... of some nodes, padded to one length with rows of weight 0."""

    nodes: Index | slice
    first: int
    rows: Array  # with a column of ones for an intercept
    targets: Array
    weights: Array

    def scores(self, x: Array) -> Array:
        """`x` has a matrix for each node, with a column for each output. So has the answer."""
        return self.rows @ x

    def back(self, slopes: Array) -> Array:
        """The transpose of `scores`."""
        return (slopes.swapaxes(1, 2) @ self.rows).swapaxes(1, 2)

    def gram(self, curvature: Array | float) -> Array:
        scaled = self.rows * np.sqrt(self.weights * curvature)[..., None]
        return scaled.swapaxes(1, 2) @ scaled

    def picked(self, picks: Index, factors: Array) -> "Stack":
        """Return the rows with these numbers. Those that lie in another stack get weight 0."""
        places = picks[self.nodes] - self.first
        within = np.clip(places, 0, self.targets.shape[1] - 1)
        at = np.arange(len(places))[:, None], within
        weights = self.weights[at] * (places == within) * factors[self.nodes, None]
        return Stack(self.nodes, 0, self.rows[at], self.targets[at], weights)


class Stacks:
    def __init__(
        self, problem: Problem, shards: Sequence[Shard], scaling: Scaling, row_weight: float
    ) -> None:
        self._problem, self._scaling, self._row_weight = problem, scaling, row_weight
        long = np.array([shard.rows.size * problem.loss.outputs > LONG for shard in shards])
        self._long = {node: shards[node] for node in np.flatnonzero(long).tolist()}
        # Only nodes of like size share a stack, so padding at most doubles the memory.
        sizes = np.array([len(shard.targets).bit_length() for shard in shards])
        groups = [np.flatnonzero((sizes == size) & ~long) for size in np.unique(sizes[~long])]
        self._short = [
            self._stack(
                slice(None) if len(nodes) == len(shards) else nodes, [shards[n] for n in nodes.tolist()]
            )
            for nodes in groups
        ]
        self.only = self._short[0] if len(groups) == 1 and not self._long else None

    def __iter__(self) -> Iterator[Stack]:
        yield from self._short
        for node, shard in self._long.items():
            for piece in slices(len(shard.targets), shard.rows.shape[1] * self._problem.loss.outputs):
                rows = Shard(shard.rows[piece], shard.targets[piece])
                yield self._stack(slice(node, node + 1), [rows], piece.start)

    def _stack(self, nodes: Index | slice, shards: Sequence[Shard], first: int = 0) -> Stack:
        scaling, features = self._scaling, shards[0].rows.shape[1]
        sizes = np.array([len(shard.targets) for shard in shards])
        real = np.arange(sizes.max()) < sizes[:, None]
        rows, targets = np.zeros((*real.shape, features + self._problem.intercept)), np.zeros(real.shape)
        for place, shard in enumerate(shards):
            own = place, slice(len(shard.targets))
            np.subtract(shard.rows, scaling.centre, out=rows[own][:, :features])
            targets[own] = shard.targets
        rows[..., features:] = 1
        rows *= np.append(scaling.factor, np.ones(int(self._problem.intercept)))
        weights = real.astype(float) * self._row_weight
        if scaling.class_weights is not None:
            weights = weights * scaling.class_weights[self._problem.loss.class_of(targets)]
        return Stack(nodes, first, rows, targets, weights)
