"""result.json: how a run ended, and what each node did."""

from dataclasses import asdict

from pydantic import BaseModel

from edgeopt.core.stopping import Status
from edgeopt.engines.engine import Outcome
from edgeopt.job.prepare import Fleet
from edgeopt.output import model
from edgeopt.output.model import FittedModel
from edgeopt.output.verdict import verdict

FORMAT = 1


class NodeResult(BaseModel):
    x: list[float | None]  # pydantic writes what is not finite as null
    rows: int
    activations: int
    gradients: int = 0
    messages_sent: int
    bytes_sent: int
    messages_lost: int
    repair_messages: int
    repair_bytes: int
    messages_rejected: int


class Result(BaseModel):
    format: int = FORMAT
    status: Status
    message: str
    model_file: str | None = None
    engine: str
    rounds: int
    seconds: float
    rows_used: int
    rows_skipped: int
    objective: float | None
    gradient_norm: float | None
    disagreement: float | None
    error: float | None
    missing_nodes: list[str]
    warnings: list[str]
    nodes: dict[str, NodeResult]

    model_config = {"protected_namespaces": ()}


def build_result(fleet: Fleet, outcome: Outcome, engine: str, seconds: float) -> Result:
    assert outcome.status is not None
    last, names = outcome.history[-1] if outcome.history else None, fleet.plan.names
    return Result(
        status=outcome.status,
        message=verdict(fleet, outcome),
        engine=engine,
        rounds=int(outcome.rounds.min()),
        seconds=seconds,
        rows_used=fleet.rows_used,
        rows_skipped=fleet.rows_skipped,
        objective=last.objective if last else None,
        gradient_norm=last.gradient_norm if last else None,
        disagreement=last.disagreement if last else None,
        error=last.error if last else None,
        missing_nodes=[names[node] for node in outcome.missing],
        warnings=fleet.warnings + outcome.warnings,
        nodes={name: _node_result(fleet, outcome, node) for node, name in enumerate(names)},
    )


def build_model(fleet: Fleet, outcome: Outcome) -> FittedModel | None:
    """Return the model of the last check, unless the run blew up or was cut short before it learnt anything."""
    if outcome.scaling is None or not outcome.history or outcome.status is Status.DIVERGED:
        return None
    last = outcome.history[-1]
    if not last.round and not last.status:
        return None
    weights, intercept = outcome.scaling.in_data_units(last.model)
    return FittedModel(
        format=model.FORMAT,
        loss=fleet.job.model.loss,
        weights=weights.tolist(),
        intercept=intercept,
        status=outcome.status,
        missing=fleet.job.data.missing,
        decimal=fleet.job.data.decimal,
        **asdict(fleet.schema),
    )


def _node_result(fleet: Fleet, outcome: Outcome, node: int) -> NodeResult:
    return NodeResult(
        x=outcome.x[node].tolist(),
        rows=len(fleet.shards[node].targets),
        activations=int(outcome.activations[node]),
        gradients=int(outcome.gradients[node]),
        messages_sent=int(outcome.messages_sent[node]),
        bytes_sent=int(outcome.bytes_sent[node]),
        messages_lost=int(outcome.messages_lost[node]),
        **asdict(outcome.traffic[node]),
    )
