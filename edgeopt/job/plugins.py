"""Load plug-ins (custom methods and objectives) by entry point."""

from importlib.metadata import entry_points
from typing import Any

from edgeopt.errors import EdgeoptError

METHOD_PLUGINS, OBJECTIVE_PLUGINS = "edgeopt.methods", "edgeopt.objectives"


def plugged_names(group: str) -> list[str]:
    return sorted(entry_points(group=group).names)


def load_plugged(group: str, name: str, base: type) -> Any:
    entry = entry_points(group=group)[name]
    what = f'The {base.__name__.lower()} "{name}" ({entry.value})'
    try:
        kind = entry.load()
    except Exception as error:
        raise EdgeoptError(f"{what} does not load: {error!r}.") from error
    if not (isinstance(kind, type) and issubclass(kind, base)):
        raise EdgeoptError(f"{what} must subclass edgeopt.plugin.{base.__name__}.")
    return kind
