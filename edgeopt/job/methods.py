"""From a job's [method] to the core's method."""

from dataclasses import MISSING, fields
from typing import Any, get_type_hints

from pydantic import Field, create_model

from edgeopt.core.method import Method, Remedy
from edgeopt.core.methods import METHODS
from edgeopt.errors import InputError, listed, suggest
from edgeopt.job.schema import MethodChoice, Section
from edgeopt.job.validation import validate


def build_method(choice: MethodChoice) -> tuple[Method, Remedy]:
    if choice.name not in METHODS:
        raise InputError(f'method.name = "{choice.name}" is not available. {suggest(choice.name, METHODS)}')
    kind, given = METHODS[choice.name], choice.model_extra or {}
    schema = _schema(kind)
    for key in given.keys() - schema.model_fields.keys():
        known = [*schema.model_fields, *MethodChoice.model_fields]
        raise InputError(f"method.{key} is not a key of {choice.name}. {suggest(key, known)}")
    remedy = choice.on_loss or kind.remedies[0]
    if remedy not in kind.remedies:
        raise InputError(
            f'method.on_loss = "{remedy}" does not suit {choice.name}. Use: {listed(kind.remedies)}.'
        )
    return kind(**dict(validate(schema, given, "method."))), remedy


def _schema(kind: type[Method]) -> type[Section]:
    """A field's metadata holds its bounds, under pydantic's names: gt, ge, lt, le."""
    types = get_type_hints(kind)
    keys: dict[str, Any] = {
        key.name: (types[key.name], Field(... if key.default is MISSING else key.default, **key.metadata))
        for key in fields(kind)
    }
    return create_model(kind.__name__, __base__=Section, **keys)
