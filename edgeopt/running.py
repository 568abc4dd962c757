"""Run a prepared job on an engine, and write what came of it."""

import time
from dataclasses import dataclass
from pathlib import Path

from edgeopt.engines import find_engine
from edgeopt.engines.engine import Controls
from edgeopt.job.prepare import Fleet
from edgeopt.output.folder import write_run
from edgeopt.output.model import FittedModel
from edgeopt.output.result import Result, build_model, build_result


@dataclass(frozen=True)
class Finished:
    result: Result
    model: FittedModel | None


def run_fleet(fleet: Fleet, engine: str, controls: Controls, out: Path) -> Finished:
    began = time.monotonic()
    outcome = find_engine(engine)(fleet, controls)
    result = build_result(fleet, outcome, engine, time.monotonic() - began)
    model = build_model(fleet, outcome)
    return Finished(write_run(out, fleet, outcome.history, result, model), model)
