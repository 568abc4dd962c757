"""Boards and radios: the built-in ones, and a user's own. profiles.toml has the figures and their sources."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from edgeopt.errors import InputError, suggest
from edgeopt.job.files import naming, read_toml
from edgeopt.job.schema import Section
from edgeopt.job.validation import validate

Amount = Annotated[float, Field(ge=0, description="a number, 0 or more")]
Rate = Annotated[float, Field(gt=0, allow_inf_nan=True, description="a positive number, or inf")]


class Profile(Section):
    format: Literal[1] = Field(1, description="1, or upgrade edgeopt")


class Board(Profile):
    mflops: Rate
    step_s: Amount  # the interpreter's time for one step of the solver
    message_s: Amount  # and for one message, in or out
    memory_mb: Rate
    boot_s: Amount
    busy_w: Amount
    idle_w: Amount
    boot_w: Amount
    off_w: Amount


class Radio(Profile):
    """Of the way between one node and the broker."""

    delay_s: Amount  # the median, one way
    delay_p99_s: Amount
    bytes_per_s: Rate
    loss: float = Field(ge=0, lt=1, description="a probability, from 0 to below 1")
    burst_every_s: Rate
    burst_s: Amount
    outage_every_s: Rate
    outage_s: Amount
    joules_per_byte: Amount
    idle_w: Amount


P = TypeVar("P", Board, Radio)


def find_profile(kind: type[P], name: str) -> P:
    key = kind.__name__.lower()
    if not name.lower().endswith(".toml"):
        return validate(kind, _built_in(key, name, f"devices.{key}"))
    table = read_toml(Path(name))
    with naming(Path(name)):
        like = _built_in(key, str(table.pop("like")), "like") if "like" in table else {}
        profile = validate(kind, like | table)
        if isinstance(profile, Board) and profile.busy_w < profile.idle_w:
            raise InputError(
                "busy_w is the whole board's draw while it computes, so it cannot be below idle_w."
            )
        if isinstance(profile, Radio) and "delay_s" in table and "delay_p99_s" not in table:
            return profile.model_copy(update={"delay_p99_s": max(profile.delay_p99_s, profile.delay_s)})
        if isinstance(profile, Radio) and profile.delay_p99_s < profile.delay_s:
            raise InputError("delay_p99_s is below delay_s, the median. Raise it.")
    return profile


def _built_in(kind: str, name: str, key: str) -> dict[str, Any]:
    known = _all()[kind]
    if name not in known:
        raise InputError(f'{key} = "{name}" is not a {kind}, nor a .toml file. {suggest(name, known)}')
    return known[name]


@cache
def _all() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("profiles.toml").read_text(encoding="utf-8"))
