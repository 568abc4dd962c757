"""The job's rules for single columns: `rename`, `missing` and `valid`. Sheets and series share them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TypeVar

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import ReadOptions
from edgeopt.data.table.header import clean, endings, fold
from edgeopt.data.table.numbers import Missing

T = TypeVar("T")


class ColumnRules:
    """`missing` and `valid` go by the new names. In the keys of all three, * matches anything."""

    def __init__(self, options: ReadOptions) -> None:
        self._options = options
        self._default = Missing(options.missing)

    def renamed(self, name: str) -> str:
        """Return the job's name for a source's column. A * in the new name stands for what the key's * matched."""
        key = key_for(name, self._options.rename)
        if key is None:
            return name
        match = _pattern(key).fullmatch(clean(name))
        parts = iter(match.groups() if match else ())
        return re.sub(r"\*", lambda _: next(parts, "*"), self._options.rename[key])

    def missing(self, name: str) -> Missing:
        """Return a column's marks of a missing value, with its valid range."""
        marks, valid = _entry(name, self._options.missing_by_column), _entry(name, self._options.valid)
        if marks is None and valid is None:
            return self._default
        return Missing(self._options.missing if marks is None else marks, valid)

    def blanked(self, name: str, values: Array) -> Array:
        """Return a column's values with NaN for each code and each value out of range."""
        return self.missing(name).blanked(values)


def without_rules(options: ReadOptions) -> ReadOptions:
    """Return the options for a sheet that is made from columns to which the rules were already applied."""
    return replace(options, rename={}, missing=(), missing_by_column={}, valid={})


def key_for(name: str, keys: Mapping[str, object] | Sequence[str]) -> str | None:
    """Return the key that names a column: as it is spelled, or else alike, or else the first pattern that fits."""
    if not keys or not (name := clean(name)):
        return None
    if name in keys:
        return name
    folded = fold(name)
    alike = next((key for key in keys if fold(key) == folded), None)
    return alike or next((key for key in keys if "*" in key and _pattern(key).fullmatch(name)), None)


def _entry(name: str, table: Mapping[str, T]) -> T | None:
    """A nested column may be named by the end of its path."""
    keys = (
        key_for(ending, table)
        for ending in (name, *endings(name))
        if ending == name or not ending.isdecimal()
    )
    return next((table[key] for key in keys if key is not None), None) if table else None


@lru_cache(256)
def _pattern(key: str) -> re.Pattern[str]:
    """Atomic groups keep the time linear, however many stars there are."""
    first, *rest = map(re.escape, clean(key).split("*"))
    middle = "".join(f"(?>(.*?){part})" for part in rest[:-1])
    return re.compile(first + middle + (f"(.*){rest[-1]}" if rest else ""), re.IGNORECASE)
