"""Validate a job's keys, and turn pydantic's list of errors into one message."""

import json
from typing import Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from edgeopt.errors import InputError, suggest
from edgeopt.job.formats import with_format
from edgeopt.job.objectives import find_objective
from edgeopt.job.schema import Job

S = TypeVar("S", bound=BaseModel)

# The defaults of these keys for a custom objective, which is minimised unchanged.
AS_IT_IS = {"l2": 0.0, "intercept": False, "standardize": False}


def validate_job(table: dict[str, Any]) -> Job:
    table = with_format(table)
    job = validate(Job, {"model": {}} | table)
    if not (objective := find_objective(job.model.loss, job.format)):
        return job
    columns = {"features": list(objective.columns)} if objective.columns and not job.data.features else {}
    return validate(
        Job, table | {"model": AS_IT_IS | table["model"], "data": table.get("data", {}) | columns}
    )


def validate(schema: type[S], table: dict[str, Any], prefix: str = "") -> S:
    try:
        return schema.model_validate(table)
    except ValidationError as failure:
        # A misspelt key also leaves the right one missing; report the misspelling.
        first = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(_explain(schema, table, first, prefix)) from None


def _explain(schema: type[BaseModel], table: dict[str, Any], error: ErrorDetails, prefix: str) -> str:
    name, *rest = error["loc"]
    key, field = f"{prefix}{name}", schema.model_fields.get(str(name))
    if field is None:
        return f"{key} is not a key. {_nearest(str(name), schema)}"
    inner = field.annotation
    if isinstance(inner, type) and issubclass(inner, BaseModel):
        if not rest:
            return f"{key} must be a section. Write [{key}], with its keys below."
        return _explain(inner, table[str(name)], error | {"loc": tuple(rest)}, f"{key}.")
    entry = next(iter(get_args(inner)), None)
    if len(rest) > 1 and isinstance(entry, type) and issubclass(entry, BaseModel):  # in a list of tables
        return _explain(
            entry, table[str(name)][rest[0]], error | {"loc": tuple(rest[1:])}, f"{key} {int(rest[0]) + 1}: "
        )
    words = _words(inner)
    if error["type"] == "missing":
        return f"{key} is missing. Give {field.description or 'one of: ' + ', '.join(words)}."
    given = f"{key} = {_shown(table[str(name)])}" if field.repr else key  # a URL may hold a password
    if field.description:
        return f"{given} is not valid. Give {field.description}."
    if words:
        return f"{given} is not available. {suggest(str(table[str(name)]), words)}"
    return f"{given} is not valid: {error['msg'].replace('Input', 'an entry' if rest else 'it', 1)}."


def _nearest(name: str, schema: type[BaseModel]) -> str:
    for section, field in Job.model_fields.items() if schema.__module__ == Job.__module__ else ():
        if name in getattr(field.annotation, "model_fields", ()):
            return f"It belongs under [{section}]."
    return suggest(name, schema.model_fields)


def _words(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [word for part in get_args(annotation) for word in _words(part)]


def _shown(value: Any) -> str:
    text = json.dumps(value, default=str, ensure_ascii=False)
    return text if len(text) <= 60 else text[:57] + "..."
