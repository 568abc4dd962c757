"""Real nodes inside this process, over rows that are already read."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import structlog

from edgeopt.core.objective import Shard
from edgeopt.core.solver import Observe
from edgeopt.core.stopping import Status
from edgeopt.fleet.outcome import Outcome, outcome_of
from edgeopt.job.prepare import Fleet
from edgeopt.node.device import Device
from edgeopt.node.holding import Holding
from edgeopt.node.records import Offer, reading_of, schema_of
from edgeopt.node.shift import Identity
from edgeopt.node.topics import FleetTopics

# All that these nodes would log reaches the user through their status and their reports.
_QUIET = structlog.wrap_logger(None, wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))


def identity(fleet: Fleet, place: int, life: str, topics: FleetTopics, observe: Observe | None) -> Identity:
    shard, columns = fleet.shards[place], schema_of(fleet.dataset)
    offer = Offer(columns=columns, rows=len(shard.targets), skipped=0 if place else fleet.rows_skipped)
    holding = Holding(offer, Shard(shard.rows, (shard.targets + 1) / 2) if columns.classes else shard, [])
    holding = replace(
        holding, reading=reading_of(fleet.dataset, fleet.skipped_on.get(fleet.plan.names[place]))
    )
    return Identity(fleet.plan.names[place], life, topics, lambda job: holding, observe, _QUIET)


def salvage(devices: Sequence[Device], status: Status, trouble: str) -> Outcome | None:
    """End a run that no operator can reach, with what its nodes have."""
    for shift in [device.shift for device in devices if device.shift and not device.shift.verdict]:
        shift.end(shift.conclude(status, trouble=trouble))
    reports = {device.who.name: report for device in devices if (report := device.report())}
    return outcome_of([device.who.name for device in devices], reports) if reports else None
