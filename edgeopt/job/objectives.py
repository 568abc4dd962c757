"""Look up model.loss: a built-in loss, or a user's custom objective."""

import math
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from itertools import count
from numbers import Real

from edgeopt.core.objective.custom import Objective
from edgeopt.core.objective.losses import LOSSES
from edgeopt.errors import EdgeoptError, InputError, suggest
from edgeopt.job.formats import means_plugin
from edgeopt.job.plugins import OBJECTIVE_PLUGINS, load_plugged, plugged_names
from edgeopt.job.schema import FORMAT, Job

# Custom objectives by name. A job is sent as JSON, so the nodes of this process look its objective up here.
_LENT: dict[str, Objective] = {}
_LOCK = threading.Lock()


def find_objective(name: str, job_format: int = FORMAT) -> Objective | None:
    """Return the custom objective of this name, or None for a built-in loss."""
    return None if _is_built_in(name, job_format) else _LENT.get(name) or _installed(name)


def has_own_objective(job: Job) -> bool:
    return not _is_built_in(job.model.loss, job.format)


def fits_counts(job: Job) -> bool:
    return job.model.loss == "poisson" and not has_own_objective(job)


def _is_built_in(name: str, job_format: int) -> bool:
    return name in LOSSES and not means_plugin(OBJECTIVE_PLUGINS, name, job_format)


def classifies(name: str) -> bool:
    return name in LOSSES and LOSSES[name].classifies


@contextmanager
def lent(objective: Objective) -> Iterator[str]:
    """Register a custom objective under a unique name, for as long as a run needs it."""
    if not isinstance(objective, Objective):
        raise InputError(f"objective: {objective!r} is not an instance of a subclass of edgeopt.Objective.")
    stem = type(objective).__name__
    with _LOCK:
        names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
        name = next(name for name in names if name not in _LENT and name not in LOSSES)
        _LENT[name] = _checked(objective)
    try:
        yield name
    finally:
        del _LENT[name]


@cache
def _installed(name: str) -> Objective:
    if name not in (plugged := plugged_names(OBJECTIVE_PLUGINS)):
        raise InputError(f'model.loss = "{name}" is not available. {suggest(name, [*LOSSES, *plugged])}')
    kind = load_plugged(OBJECTIVE_PLUGINS, name, Objective)
    try:
        objective = kind()
    except Exception as error:
        raise EdgeoptError(f'The objective "{name}" cannot be made without arguments: {error!r}.') from error
    return _checked(objective)


def _checked(objective: Objective) -> Objective:
    start = getattr(objective, "start", None)
    if not (start and isinstance(start, Mapping)) or not all(
        isinstance(name, str) and isinstance(value, Real) and math.isfinite(value)
        for name, value in start.items()
    ):
        raise InputError(
            f"The objective {type(objective).__name__} needs `start`, which names its parameters "
            'and gives each a first value, as in start = {"x": 0.0, "y": 0.0}.'
        )
    return objective
