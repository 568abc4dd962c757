"""Prepare a job from the data that a caller passes: a path, rows in memory, or shards."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from edgeopt.data.in_memory import read_parts
from edgeopt.errors import InputError
from edgeopt.job.files import JobFile
from edgeopt.job.prepare import PreparedJob, prepare, prepare_rows
from edgeopt.job.shards import read_for

Shards = Mapping[str, Any] | Sequence[Any]


def prepare_from(file: JobFile, data: Any, y: Any, shards: Shards | None) -> PreparedJob:
    if data is not None and shards is not None:
        raise InputError("data and shards both give the rows. Keep one.")
    if y is not None and (data is None or _is_path(data)):
        raise InputError("y goes with rows in memory. Give it beside data, or give each shard as (X, y).")
    if data is None and shards is None:
        if not file.job.data.path:
            raise InputError("The job has no rows. Give data, or shards, or set data.path.")
        return prepare(file)
    if _is_path(data):
        return prepare(_with_data(file, path=str(Path(data).expanduser().absolute())))
    parts = {"data": (data, y)} if shards is None else _parts(shards)
    dataset = read_for(file.job, partial(read_parts, parts))
    file = _with_data(file, path=None, target=dataset.target or None)
    if shards is not None:
        file = _with_data(file, split=None, split_by=None)
    return prepare_rows(file, dataset, shards is None, list(parts), [])


def _parts(shards: Shards) -> dict[str, tuple[Any, Any]]:
    if not isinstance(shards, Mapping | list | tuple):
        raise InputError("shards must be a list, or a mapping by name, of each node's (X, y) or data frame.")
    named = (
        shards.items() if isinstance(shards, Mapping) else ((f"n{n}", own) for n, own in enumerate(shards))
    )
    return {
        str(name): own if isinstance(own, tuple) and len(own) == 2 else (own, None) for name, own in named
    }


def _is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def _with_data(file: JobFile, **keys: Any) -> JobFile:
    return replace(file, job=file.job.model_copy(update={"data": file.job.data.model_copy(update=keys)}))
