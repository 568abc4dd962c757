"""Keep modules out of a node's process that its dependencies import, and that it seldom or never uses."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any


@contextmanager
def hidden(module: str) -> Iterator[None]:
    """Make its import fail meanwhile."""
    sys.modules.setdefault(module, None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        if sys.modules[module] is None:
            del sys.modules[module]


def defer(module: str, *functions: str) -> None:
    """Have a package's module load when it is first used. `functions` can be imported from it before that.

    importlib's LazyLoader would load it at any import statement.
    """
    if module not in sys.modules:
        package, _, name = module.rpartition(".")
        stand_in = _StandIn(module)
        stand_in.__spec__, sys.modules[module] = find_spec(module), stand_in
        vars(stand_in).update({function: partial(stand_in._call, function) for function in functions})
        setattr(import_module(package), name, stand_in)


class _StandIn(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name == "__path__":  # asked for by any `from` import
            raise AttributeError(name)
        if sys.modules.get(self.__name__) is self:
            sys.modules.pop(self.__name__, None)
        return getattr(import_module(self.__name__), name)

    def _call(self, function: str, /, *arguments: Any, **keys: Any) -> Any:
        return self.__getattr__(function)(*arguments, **keys)
