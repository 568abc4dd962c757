"""From a job to the plan that all its nodes share."""

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.constraints import Ball, Box, Constraint
from edgeopt.core.idling import Idling
from edgeopt.core.losses import LOSSES
from edgeopt.core.method import Method
from edgeopt.core.objective import Problem
from edgeopt.core.plan import Plan
from edgeopt.errors import InputError
from edgeopt.job.methods import build_method
from edgeopt.job.network import build_faults, build_graph, build_weights
from edgeopt.job.schema import Job, Model

IDLING_KEYS = {
    "none": (),
    "constant": ("awake",),
    "geometric": ("awake", "floor", "ratio"),
    "sublinear": ("awake", "floor", "c", "zeta"),
}
MOST_LOSS_TO_RESEND = 0.99


def build_plan(job: Job, names: tuple[str, ...], features: int | None) -> Plan:
    """`features` is None where only the nodes can know it."""
    graph = build_graph(job.network, names, job.seed)
    method, faults = build_method(job), build_faults(job, names, graph)
    on_loss = job.method.on_loss or method.remedy
    if on_loss == "resend" and faults.message_loss.max() > MOST_LOSS_TO_RESEND:
        raise InputError(
            f"faults.message_loss: {job.method.name} resends until a value arrives. Keep it to {MOST_LOSS_TO_RESEND}."
        )
    return Plan(
        names=names,
        seed=job.seed,
        graph=graph,
        weights=build_weights(job.network, graph, faults.link_failure),
        problem=build_problem(job.model),
        method=method,
        on_loss=on_loss,
        start=None if features is None else _start(job, len(names), features + job.model.intercept),
        idling=_idling(job, method),
        faults=faults,
        rounds=job.stop.rounds,
        tolerance=job.stop.tolerance,
    )


def build_problem(model: Model) -> Problem:
    if model.delta and model.loss not in ("huber", "fair"):
        raise InputError('model.delta applies only to the losses "huber" and "fair". Remove it.')
    loss = LOSSES[model.loss](model.delta or 1.0)
    return Problem(loss, model.l2, model.intercept, model.standardize, _constraint(model))


def _constraint(model: Model) -> Constraint | None:
    if model.ball and model.box:
        raise InputError("model.ball and model.box both bound the weights. Keep one.")
    if model.box and not model.box[0] < model.box[1]:
        raise InputError(f"model.box = {model.box} leaves no room. Give [lowest, highest].")
    return Ball(model.ball) if model.ball else Box(*model.box) if model.box else None


def _idling(job: Job, method: Method) -> Idling:
    given = job.idling.model_dump(exclude_none=True)
    schedule = given.pop("schedule")
    for key in given.keys() - IDLING_KEYS[schedule]:
        users = " or ".join(f'"{name}"' for name, keys in IDLING_KEYS.items() if key in keys)
        raise InputError(f"idling.{key} applies only to idling.schedule = {users}. Remove it, or set that.")
    if schedule == "constant" and not given:
        raise InputError(
            'idling.awake is missing. With schedule = "constant", give the chance of being awake.'
        )
    return Idling(schedule, **{"floor": method.idling_floor} | given)


def _start(job: Job, nodes: int, width: int) -> Array | None:
    start = job.method.start
    if start is None:
        return None
    if [np.shape(row) for row in start] not in ([()] * width, [(width,)] * nodes):
        raise InputError(
            f"method.start: give {width} numbers (the weights, then any intercept), or {nodes} such lists."
        )
    return np.array(start, float)
