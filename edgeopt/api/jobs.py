"""A job, built in Python or loaded from a file."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from edgeopt.core.objective.custom import Objective
from edgeopt.errors import InputError
from edgeopt.job.auto import check_method
from edgeopt.job.files import JobFile, naming, read_toml
from edgeopt.job.formats import raised_to_hold
from edgeopt.job.objectives import lent
from edgeopt.job.validation import validate_job


class Job:
    """The keys of a job file, with a dict for each section: `Job(model={"loss": "squared"})`.

    `objective` takes the place of model.loss. Relative paths start from `folder`. A job is immutable.
    """

    def __init__(
        self, *, objective: Objective | None = None, folder: str | os.PathLike[str] = ".", **keys: Any
    ) -> None:
        self._keys, self._objective, self._folder = _as_in_toml(keys), objective, Path(folder).absolute()
        if objective is not None and "loss" in _section(self._keys, "model"):
            raise InputError("objective and model.loss both say what to fit. Keep one.")
        with opened(self) as file:
            check_method(file.job)

    def but(self, **keys: Any) -> "Job":
        """Return a job with these keys changed and the others kept. None takes a key out."""
        changed = {
            name: _section(self._keys, name) | dict(value) if isinstance(value, Mapping) else value
            for name, value in keys.items()
        }
        table = {"objective": self._objective, "folder": self._folder} | self._keys | changed
        return Job(**table if "format" in keys else raised_to_hold(table))

    def to_dict(self) -> dict[str, Any]:
        """Return the keys that were given."""
        return _as_in_toml(self._keys)

    def __repr__(self) -> str:
        keys = self._keys | ({"objective": self._objective} if self._objective else {})
        return f"Job({', '.join(f'{name}={value!r}' for name, value in keys.items())})"


def load_job(path: str | os.PathLike[str], *, objective: Objective | None = None) -> Job:
    """Read a job file. `objective` replaces its model.loss."""
    path = Path(path)
    keys = {"name": path.stem} | read_toml(path)
    if objective is not None:
        keys["model"] = _section(keys, "model") | {"loss": None}
    with naming(path):
        for name in keys.keys() & {"objective", "folder"}:
            raise InputError(f"{name} is not a key. Remove it.")
        return Job(objective=objective, folder=path.parent, **keys)


@contextmanager
def opened(job: Job) -> Iterator[JobFile]:
    """Yield the validated job. Its custom objective, if any, stays registered meanwhile."""
    if not isinstance(job, Job):
        raise InputError(f"job is a {type(job).__name__}. Give an edgeopt.Job, or edgeopt.load_job(path).")
    with nullcontext() if job._objective is None else lent(job._objective) as loss:
        keys = job._keys | ({"model": _section(job._keys, "model") | {"loss": loss}} if loss else {})
        yield JobFile(validate_job(keys), job._folder)


def _section(keys: dict[str, Any], name: str) -> dict[str, Any]:
    return section if isinstance(section := keys.get(name), dict) else {}


def _as_in_toml(value: Any) -> Any:
    """Copy a value into the types that a job file would give."""
    if isinstance(value, Mapping):
        return {str(key): _as_in_toml(inner) for key, inner in value.items() if inner is not None}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "tolist"):
        return value.tolist()
    return [_as_in_toml(inner) for inner in value] if isinstance(value, list | tuple | range) else value
