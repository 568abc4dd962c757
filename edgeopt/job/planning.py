"""From a job to the plan that all its nodes share."""

from collections.abc import Sequence

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.idling import Idling
from edgeopt.core.method import Method
from edgeopt.core.plan import Plan
from edgeopt.data.assemble import Label
from edgeopt.errors import InputError
from edgeopt.job.methods import build_method
from edgeopt.job.network import build_faults, build_graph, build_weights
from edgeopt.job.problem import build_problem, check_weighted_labels
from edgeopt.job.schema import Job

IDLING_KEYS = {
    "none": (),
    "constant": ("awake",),
    "geometric": ("awake", "floor", "ratio"),
    "sublinear": ("awake", "floor", "c", "zeta"),
}
MOST_LOSS_TO_RESEND = 0.99


def build_plan(
    job: Job, names: tuple[str, ...], features: int | None, classes: Sequence[Label] | None = None
) -> Plan:
    """`features` is None where only the nodes can know the columns."""
    problem = build_problem(job, classes)
    if classes:
        check_weighted_labels(job.model, classes)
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
        problem=problem,
        method=method,
        on_loss=on_loss,
        start=None if features is None else _start(job, len(names), problem.width(features)),
        idling=_idling(job, method),
        faults=faults,
        rounds=job.stop.rounds,
        tolerance=job.stop.tolerance,
    )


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
