"""`time.last` and `time.test`: the stretches that count back from the fleet's newest reading."""

import statistics
from dataclasses import replace

import numpy as np

from edgeopt.core.objective.problem import Shard
from edgeopt.core.sparse import stack_rows
from edgeopt.data import Dataset, Table
from edgeopt.data.dataset import TimeOptions

_TICK = 1e-6  # seconds; times that differ by less are the same


def fleet_end(dataset: Dataset) -> float | None:
    """Return the median of the nodes' newest readings, so that one wrong clock or dead logger cannot move it."""
    if dataset.time and dataset.time.end is not None:
        return dataset.time.end
    newest = [table.measures.newest for table in dataset.tables if table.measures]
    return statistics.median(newest) if newest else None


def ending_at(dataset: Dataset, end: float | None) -> Dataset:
    return replace(dataset, time=replace(dataset.time, end=end)) if dataset.time else dataset


def shard_of(table: Table, time: TimeOptions | None) -> Shard:
    """Return a table's rows, and mark those whose target lies in the stretch of `time.test`."""
    if not (time and time.test and time.end is not None and table.times is not None):
        return Shard(table.rows, table.targets)
    due = table.times + (time.ahead or 0)
    return Shard(table.rows, table.targets, due > time.end - time.test + _TICK, table.baseline)


def stacked(shards: list[Shard]) -> Shard:
    tested = [own.tested for own in shards if own.tested is not None]
    last_values = [own.last_values for own in shards if own.last_values is not None]
    return Shard(
        stack_rows([own.rows for own in shards]),
        np.concatenate([own.targets for own in shards]),
        np.concatenate(tested) if tested else None,
        np.concatenate(last_values) if last_values else None,
    )
