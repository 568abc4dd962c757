"""A node's own rows for one job."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.objective.losses import Loss
from edgeopt.core.objective.problem import Shard
from edgeopt.core.sparse import SparseRows
from edgeopt.data import MAX_FEATURES, read_training
from edgeopt.data.labels import class_places
from edgeopt.data.table.header import fold
from edgeopt.job.holdout import keep_out
from edgeopt.job.schema import Job
from edgeopt.job.shards import check_own_data, read_for
from edgeopt.protocol.messages import Offer, Reading, Schema, reading_of, schema_of


@dataclass(frozen=True)
class LocalData:
    offer: Offer
    own: Shard  # a classifier's targets are indices into the offer's own classes
    warnings: list[str]
    reading: Reading | None = None
    kept_out: Shard | None = None  # the holdout rows
    errors_alone: Array | None = None  # for each holdout row, the error of a model fitted to `own` alone

    def in_terms_of(self, fleet: Schema, loss: Loss, shard: Shard | None = None) -> Shard:
        """Return a shard with its columns in the fleet's order, and its labels coded as the solver takes them."""
        mine, shard = self.offer.columns, shard or self.own
        rows, targets = shard.rows, shard.targets
        columns = _columns(mine, fleet)
        if columns != list(range(len(fleet.features))):
            rows = _moved(rows, columns, len(fleet.features))
        if mine.classes and fleet.classes:
            targets = loss.target_of(class_places(mine.classes, fleet.classes))[targets.astype(int)]
        return Shard(rows, targets)


def _moved(rows: Array | SparseRows, columns: list[int], width: int) -> Array | SparseRows:
    if isinstance(rows, SparseRows) or width > MAX_FEATURES:
        sparse = rows if isinstance(rows, SparseRows) else SparseRows.of(rows)
        return SparseRows(sparse.starts, np.array(columns)[sparse.columns], sparse.values, width)
    moved = np.zeros((len(rows), width))
    for own, place in enumerate(columns):
        if place >= 0:  # the fleet leaves out a column that is nearly empty on another node
            moved[:, place] = rows[:, own]
    return moved


def _columns(mine: Schema, fleet: Schema) -> list[int]:
    columns, first = places(mine.plain, fleet.plain), len(fleet.plain)
    for own, levels in zip(mine.categories.values(), fleet.categories.values(), strict=True):
        columns += [first + place for place in places(own, levels)]
        first += len(levels)
    return columns


def places(names: list[str], among: list[str]) -> list[int]:
    """Return each name's index in `among`, or −1. The exact spelling wins, as in the readers."""
    exact = {name: place for place, name in enumerate(among)}
    alike = {fold(name): place for name, place in exact.items()}
    return [exact.get(name, alike.get(fold(name), -1)) for name in names]


def read_local_data(path: Path, job: Job) -> LocalData:
    dataset = read_for(job, partial(read_training, [path]))
    check_own_data(job, dataset)
    (table,) = dataset.tables
    own, kept_out = keep_out(job, Shard(table.rows, table.targets))
    offer = Offer(
        columns=schema_of(dataset),
        rows=len(own.targets),
        skipped=table.skipped,
        nearly_empty=dataset.nearly_empty[:MAX_FEATURES],
    )
    return LocalData(offer, own, dataset.warnings, reading_of(dataset, table.skipped), kept_out)
