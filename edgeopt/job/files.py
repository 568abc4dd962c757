"""Read a job from TOML, and write one back."""

import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgeopt.data import read_text
from edgeopt.errors import InputError
from edgeopt.job.schema import Job
from edgeopt.job.validation import validate_job

WRITTEN_BY_US = "# Written by edgeopt, with every default filled in. A run into this folder replaces it.\n"


@dataclass(frozen=True)
class JobFile:
    job: Job
    folder: Path  # where relative paths start


def load_job(path: Path, settings: Sequence[str] = ()) -> JobFile:
    text = read_text(path)
    with _naming(path):
        try:
            table = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            hint = " Put a path with backslashes in 'single quotes'." if "\\" in text else ""
            raise InputError(f"this is not valid TOML: {error}.{hint}") from None
        return JobFile(build_job({"name": path.stem} | table, settings), path.parent)


def build_job(table: dict[str, Any], settings: Sequence[str] = ()) -> Job:
    """Validate a job's table, after applying each `section.key=value` to it."""
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting}: write it as section.key=value.")
        table = with_key(table, key.strip(), parse_value(text.strip()))
    return validate_job(table)


def with_key(table: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    name, _, rest = key.partition(".")
    if not rest:
        return table | {name: value}
    inner = table.get(name, {})
    if not isinstance(inner, dict):
        raise InputError(f"--set: {name} is one value, so it has no key {rest}. Set it whole.")
    return table | {name: with_key(inner, rest, value)}


def parse_value(text: str) -> Any:
    """Read a TOML value. A shell strips quotes, so anything else is text."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
    return value if isinstance(value, int | float | str | list | dict) else text


def job_as_toml(job: Job) -> str:
    import tomli_w

    return WRITTEN_BY_US + tomli_w.dumps(job.model_dump(exclude_none=True))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
