"""The jobs of `edgeopt compare`: one job file, under each method, each value of a sweep and each seed."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from edgeopt.errors import InputError
from edgeopt.job.files import JobFile, build_job, parse_value, with_key
from edgeopt.job.methods import find_method, method_keys
from edgeopt.job.schema import MethodChoice


def variants(
    file: JobFile, methods: Sequence[str], sweeps: Sequence[str], runs: int
) -> dict[str, list[JobFile]]:
    """A key of [method] goes to those methods that have it."""
    swept, table = dict(map(_parse_sweep, sweeps)), file.job.model_dump(exclude_unset=True)
    known = {key for name in [*methods, file.job.method.name] for key in _keys(name)}
    jobs = {}
    for name in methods:
        # Keys that no method has stay in, to be refused as usual.
        foreign = {f"method.{key}" for key in known - _keys(name)}
        own = {key: value for key, value in table.get("method", {}).items() if f"method.{key}" not in foreign}
        keys = [key for key in swept if key not in foreign]
        for values in product(*(swept[key] for key in keys)):
            changed: dict[str, Any] = table | {"method": own | {"name": name}}
            for key, value in zip(keys, values, strict=True):
                changed = with_key(changed, key, value)
            label = " ".join(
                [name, *(f"{key.split('.', 1)[-1]}={v}" for key, v in zip(keys, values, strict=True))]
            )
            seeds = [changed.get("seed", 0) + run for run in range(runs)]
            jobs[label] = [replace(file, job=build_job(changed | {"seed": seed})) for seed in seeds]
    if swept and list(jobs) == list(dict.fromkeys(methods)):
        raise InputError(f"--sweep: none of these methods has the key {next(iter(swept))}.")
    return jobs


def _keys(method: str) -> set[str]:
    return {*method_keys(find_method(method)).model_fields, *MethodChoice.model_fields}


def _parse_sweep(sweep: str) -> tuple[str, list[Any]]:
    key, _, text = (part.strip() for part in sweep.partition("="))
    if not key or not text:
        raise InputError(f"--sweep {sweep}: write it as section.key=v1,v2.")
    if key in ("method.name", "seed"):
        raise InputError(f"--sweep {key}: use {'--runs' if key == 'seed' else '--methods'} for that.")
    values = parse_value(f"[{text}]")
    return key, values if isinstance(values, list) else [
        parse_value(part.strip()) for part in text.split(",")
    ]
