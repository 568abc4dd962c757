"""Read a job from a TOML file, and apply --set overrides to it."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgeopt.data import read_text
from edgeopt.errors import InputError
from edgeopt.job.formats import needs_format_2, raised_to_hold
from edgeopt.job.schema import Job
from edgeopt.job.validation import validate_job

# Comments and the other kinds of string come first, so that a quote inside them starts nothing.
_STRINGS = re.compile(r"""#.*|'{3}(?s:.*?)'{3}|"{3}(?s:.*?)"{3}|'[^'\n]*'|("(?:[^"\\\n]|\\.)*+")|\xa0""")


@dataclass(frozen=True)
class JobFile:
    """A validated job, and the folder of its file."""

    job: Job
    folder: Path  # where relative paths start


def load_job(path: Path, settings: Sequence[str] = ()) -> JobFile:
    table = read_toml(path)
    with naming(path):
        return JobFile(build_job({"name": path.stem} | table, settings), path.parent)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(_STRINGS.sub(_as_meant, text))
        hint = " Put a path with backslashes in 'single quotes'." if "\\" in text else ""
        raise InputError(f"{path}: this is not valid TOML: {error}.{hint}") from None


def _as_meant(string: re.Match[str]) -> str:
    r"""Repair a common TOML mistake: unescaped backslashes, as in "data\kitchen.csv", or a no-break space."""
    if string[0] == "\xa0":  # a space, as it is pasted from a web page
        return " "
    try:
        tomllib.loads(f"value = {string[1] or 0}")
    except tomllib.TOMLDecodeError:
        return string[0].replace("\\", "\\\\")
    return string[0]


def build_job(table: dict[str, Any], settings: Sequence[str] = ()) -> Job:
    """Validate a job's table, after applying each `section.key=value` to it."""
    may_raise_format = not needs_format_2(table)
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting}: write it as section.key=value.")
        table = with_key(table, key.strip(), parse_value(text.strip()) if text.strip() else None)
        may_raise_format &= key.strip() != "format"
    return validate_job(raised_to_hold(table) if may_raise_format else table)


def with_key(table: dict[str, Any], key: str, value: Any) -> dict[str, Any]:
    """Return a copy of the table with a dotted key set to the value."""
    name, _, rest = key.partition(".")
    if not rest:  # None takes the key out
        return {key: value for key, value in (table | {name: value}).items() if value is not None}
    inner = table.get(name, {})
    if not isinstance(inner, dict):
        raise InputError(f"--set: {name} is one value, so it has no key {rest}. Set it whole.")
    return table | {name: with_key(inner, rest, value)}


def parse_value(text: str) -> Any:
    """Parse a TOML value. A shell strips quotes, so anything else is taken as a string."""
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
    return value if isinstance(value, int | float | str | list | dict) else text


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's path before the message of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
