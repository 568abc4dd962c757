"""Engines answer the solver's requests. None of them knows a method by name."""

from importlib import import_module

from edgeopt.engines.engine import Engine
from edgeopt.errors import InputError, suggest

ENGINES = ("mqtt", "array")


def find_engine(name: str) -> Engine:
    if name not in ENGINES:
        raise InputError(f'--engine "{name}" is not available. {suggest(name, ENGINES)}')
    return import_module(f"edgeopt.engines.{name}").run
