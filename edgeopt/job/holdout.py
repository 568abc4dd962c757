"""The train/test split: which of a node's rows data.holdout keeps out of the fit."""

import numpy as np

from edgeopt.core.objective.problem import Shard
from edgeopt.core.rng import Purpose, shuffled
from edgeopt.job.objectives import classifies
from edgeopt.job.schema import Job


def keep_out(job: Job, shard: Shard) -> tuple[Shard, Shard | None]:
    """Return the rows to fit and those held out, stratified by class. Each class keeps a row to fit."""
    if not job.data.holdout:
        return shard, None
    count = len(shard.targets)
    classes = shard.targets if classifies(job.model.loss) else np.zeros(count)
    order = shuffled(job.seed, Purpose.HOLDOUT, count)
    order = order[np.argsort(classes[order], kind="stable")]
    spare = order[1:][classes[order[1:]] == classes[order[:-1]]]
    wanted, out = min(max(1, round(job.data.holdout * count)), len(spare)), np.zeros(count, bool)
    out[spare[((np.arange(wanted) + 0.5) * len(spare) / max(wanted, 1)).astype(np.intp)]] = True
    return shard.take(~out), shard.take(out)
