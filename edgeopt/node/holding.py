"""A node's own rows for one job."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgeopt.core.losses import LOSSES
from edgeopt.core.objective import Shard
from edgeopt.data.names import fold
from edgeopt.job.schema import Job
from edgeopt.job.shards import check_own_data, read_data
from edgeopt.node.records import Offer, Reading, Schema, reading_of, schema_of


@dataclass(frozen=True)
class Holding:
    offer: Offer
    own: Shard  # a classifier's targets are places in the offer's own classes
    warnings: list[str]
    reading: Reading | None = None

    def shard(self, fleet: Schema) -> Shard:
        """Put the columns in the fleet's order, and the labels in its terms."""
        mine, rows, targets = self.offer.columns, self.own.rows, self.own.targets
        if mine.features != fleet.features:
            rows = np.zeros((len(targets), len(fleet.features)))
            rows[:, places(mine.features, fleet.features)] = self.own.rows
        if mine.classes and fleet.classes:
            signs = np.array(
                [1.0 if str(label) == str(fleet.classes[-1]) else -1.0 for label in mine.classes]
            )
            targets = signs[targets.astype(int)]
        return Shard(rows, targets)


def places(names: list[str], among: list[str]) -> list[int]:
    """Return where each name stands, or −1. The exact spelling wins, as in the readers."""
    exact = {name: place for place, name in enumerate(among)}
    alike = {fold(name): place for name, place in exact.items()}
    return [exact.get(name, alike.get(fold(name), -1)) for name in names]


def read_holding(path: Path, job: Job) -> Holding:
    dataset = read_data(job.data, [path], LOSSES[job.model.loss].classifies)
    check_own_data(dataset)
    (table,) = dataset.tables
    offer = Offer(columns=schema_of(dataset), rows=len(table.targets), skipped=table.skipped)
    return Holding(
        offer, Shard(table.rows, table.targets), dataset.warnings, reading_of(dataset, table.skipped)
    )
