"""The pooled fit that a study measures errors from. Only the workstation has all rows, so no node uses this."""

from dataclasses import replace

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.core.newton.pooled import DirectFit, fit_directly
from edgeopt.core.objective.problem import Shard
from edgeopt.core.sparse import stack_rows
from edgeopt.errors import InputError
from edgeopt.job.prepare import Fleet

NEWTON_STEPS = 300
Pooled = DirectFit


def pooled_fit(fleet: Fleet, known_x: Array | None = None) -> Pooled:
    whole = Shard(
        stack_rows([s.rows for s in fleet.shards]), np.concatenate([s.targets for s in fleet.shards])
    )
    if known_x is not None:
        return replace(fit_directly(fleet.plan.problem, whole, 0), x=known_x, settled=True)
    fit = fit_directly(fleet.plan.problem, whole, NEWTON_STEPS)
    if not fit.settled:
        raise InputError("model.l2: these rows settle no one pooled fit to measure errors from. Raise it.")
    return fit
