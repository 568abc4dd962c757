"""The commands that read a job: demo, run, fit and check."""

import sys
from dataclasses import dataclass
from pathlib import Path
from threading import Event
from typing import Any

from edgeopt import demo as demo_job
from edgeopt.cli.guard import NO_MODEL, stop_on_signal
from edgeopt.cli.progress import progress
from edgeopt.cli.summary import describe_fleet, describe_run
from edgeopt.cli.terminal import say
from edgeopt.engines import find_engine
from edgeopt.engines.engine import Controls
from edgeopt.job.files import JobFile, build_job, load_job
from edgeopt.job.prepare import Fleet, prepare
from edgeopt.job.shards import find_files, read_data
from edgeopt.output.folder import check_folder
from edgeopt.running import Finished, run_fleet
from edgeopt.transport.address import parse_address


@dataclass(frozen=True)
class Where:
    engine: str
    broker: str | None
    out: Path


def check(path: Path, settings: list[str]) -> None:
    say(describe_fleet(prepare(load_job(path, settings))))
    say("The job is ready to run.")


def run(path: Path, settings: list[str], where: Where) -> None:
    with stop_on_signal() as stop:
        _exit(_run(prepare(load_job(path, settings)), where, stop))


def fit(
    data: list[str],
    target: str | None,
    loss: str | None,
    nodes: int | None,
    settings: list[str],
    where: Where,
) -> None:
    table: dict[str, Any] = {
        "name": Path(data[0]).stem if len(data) == 1 and Path(data[0]).is_file() else "fit",
        "data": {"path": data if len(data) > 1 else data[0], "target": target},
        "model": {"loss": loss or "squared"},
        "network": {"nodes": nodes},
    }
    with stop_on_signal() as stop:
        job = build_job(table, settings)
        if not loss:
            classes = read_data(job.data, find_files(job.data, Path()), labels=True).classes or []
            if len(classes) <= 2 or all(isinstance(label, str) and label[:1].isalpha() for label in classes):
                job = build_job(table | {"model": {"loss": "logistic"}}, settings)
        _exit(_run(prepare(JobFile(job, Path())), where, stop))


def demo(out: Path) -> None:
    with stop_on_signal() as stop:
        fleet = prepare(load_job(demo_job.JOB))
        finished = _run(fleet, Where("mqtt", None, out), stop)
    if finished.model:
        distance = demo_job.distance_from_pooled_fit(fleet, finished.model)
        lost = sum(node.messages_lost for node in finished.result.nodes.values())
        say(f"\n{lost:,} messages were lost. Distance from the pooled fit, solved directly: {distance:.1e}")
        say("Now your own data: edgeopt fit FILE.csv --target COLUMN")
    _exit(finished)


def _run(fleet: Fleet, where: Where, stop: Event) -> Finished:
    broker = None if where.broker is None else parse_address(where.broker)
    find_engine(where.engine)
    check_folder(where.out, fleet.files)
    say(describe_fleet(fleet) + "\n", sys.stderr)
    with progress(fleet.plan.names) as watch:
        finished = run_fleet(fleet, where.engine, Controls(broker, stop, watch), where.out)
    say(describe_run(finished, where.out))
    return finished


def _exit(finished: Finished) -> None:
    if not finished.result.status.succeeded:
        sys.exit(NO_MODEL)
