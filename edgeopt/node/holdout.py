"""How the fleet's model, and the one that a node would have fitted alone, do on the rows that it kept out."""

from dataclasses import replace

import numpy as np

from edgeopt.core.arrays import Array, distinct
from edgeopt.core.newton.pooled import fit_directly
from edgeopt.core.objective.custom import OwnLoss
from edgeopt.core.objective.problem import Effort, Problem, Shard
from edgeopt.job.problem import build_problem
from edgeopt.job.schema import Job
from edgeopt.node.local_data import Holding
from edgeopt.protocol.messages import Fit, Tally

NEWTON_STEPS = 50


def with_own_fit(holding: Holding, job: Job, effort: Effort) -> Holding:
    if not holding.kept_out or not len(holding.kept_out.targets):
        return holding
    alone = _with_own_labels(holding, holding.kept_out)
    columns = alone.offer.columns
    if len(columns.classes or ()) == 1:  # it would always answer with the one label that it knows
        return replace(holding, errors_alone=np.zeros(len(holding.kept_out.targets)))
    problem = build_problem(job, columns.classes)
    fit = fit_directly(problem, alone.in_terms_of(columns, problem.loss), NEWTON_STEPS, effort)
    kept_out = alone.in_terms_of(columns, problem.loss, alone.kept_out)
    return replace(holding, errors_alone=_errors(problem, kept_out, *fit.scaling.in_data_units(fit.x)))


def _with_own_labels(holding: Holding, kept_out: Shard) -> Holding:
    """Nodes that share a file also list the labels of the others' rows."""
    columns = holding.offer.columns
    if not columns.classes:
        return holding
    seen = distinct(holding.own.targets)
    own, kept_out = (
        Shard(s.rows, np.searchsorted(seen, s.targets).astype(float)) for s in (holding.own, kept_out)
    )
    columns = columns.model_copy(update={"classes": [columns.classes[int(place)] for place in seen]})
    return replace(
        holding, offer=holding.offer.model_copy(update={"columns": columns}), own=own, kept_out=kept_out
    )


def tallies(holding: Holding, job: Job, fit: Fit) -> list[Tally]:
    if not holding.kept_out or holding.errors_alone is None:
        return []
    problem = build_problem(job, fit.columns.classes)
    kept_out = holding.in_terms_of(fit.columns, problem.loss, holding.kept_out)
    errors = _errors(problem, kept_out, np.atleast_2d(fit.weights), np.atleast_1d(fit.intercept))
    groups = {
        str(label): holding.kept_out.targets == place
        for place, label in enumerate(holding.offer.columns.classes or ())
    } or {"": np.ones(len(errors), bool)}
    return [
        Tally(
            label=label, rows=int(own.sum()), fleet=errors[own].sum(), alone=holding.errors_alone[own].sum()
        )
        for label, own in groups.items()
        if own.any()
    ]


def _errors(problem: Problem, shard: Shard, weights: Array, intercepts: Array) -> Array:
    """Return each row's squared residual, or whether its label is missed, or its share of a user's objective."""
    loss, count = problem.loss, len(shard.targets)
    with np.errstate(all="ignore"):
        if isinstance(loss, OwnLoss):
            return np.full(count, loss.objective.value(weights[0], loss.rows_of(shard)) / count)
        scores = shard.rows @ weights.T + intercepts
        if not loss.classifies:
            return (scores[:, 0] - shard.targets) ** 2
    answers = scores.argmax(axis=1) if loss.outputs > 1 else scores[:, 0] > 0
    return (answers != loss.class_of(shard.targets)).astype(float)
