"""The column names of a log's series.

A series has a full name, such as "zigbee2mqtt/hall.temperature". It goes by its field alone where no other series
has that field, so that a log of one topic and a log of several name their columns alike.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from typing import NamedTuple

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.source import Source
from edgeopt.data.table.header import clean, fold
from edgeopt.data.table.rules import ColumnRules
from edgeopt.errors import InputError

_MAX_PARTS = 12


class Key(NamedTuple):
    """What tells one series from another."""

    field: str
    origin: str = ""  # a topic or a measurement
    device: str = ""  # which of several there

    def spellings(self) -> list[str]:
        """Return the full name, the name without the device, and the field."""
        places = ("/".join(filter(None, (self.origin, self.device))), self.origin, "")
        return [clean(f"{place}.{self.field}" if place else self.field) for place in places]


class Names:
    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source, self._options, self._rules = source, options, ColumnRules(options)
        named = (*options.named, *options.exclude, options.rows_at)
        self._asked = [name for name in dict.fromkeys(named) if name and name != options.split_by]
        self.asked = set(self._asked)
        self._folded = set(map(fold, self._asked))

    def may_be_used(self, key: Key) -> bool:
        return self._options.features is None or not self._folded.isdisjoint(self._aliases(key))

    def of(self, keys: Collection[Key]) -> dict[Key, str]:
        """Name each series. One that the job names has the job's spelling."""
        fields = Counter(fold(key.field) for key in keys)
        names = {key: self._usual(key, fields[fold(key.field)] == 1) for key in keys}
        called: dict[str, list[Key]] = defaultdict(list)
        for key in keys:
            for alias in self._aliases(key) & self._folded:
                called[alias].append(key)
        taken: set[Key] = set()
        for name in self._asked:
            found = called[fold(name)]
            alike = [key for key in found if fold(names[key]) == fold(name)]
            alike = alike or [key for key in found if fold(key.field) == fold(name)]
            found = [key for key in alike if names[key] == clean(name)] or alike or found
            if len(found) > 1 and name != self._options.rows_at:
                first, second = (key.spellings()[0] for key in found[:2])
                raise InputError(
                    f'{self._source.path}: "{name}" could be "{first}" or "{second}". Give it in full, '
                    "or make a node of each device with data.split_by."
                )
            if len(found) == 1 and found[0] not in taken:
                names[found[0]] = name
                taken.add(found[0])
        self._check_distinct(names)
        return names

    def _usual(self, key: Key, unique: bool) -> str:
        spellings = key.spellings()
        for spelling in spellings if unique else spellings[:2]:
            if (renamed := self._rules.renamed(spelling)) != spelling:
                return renamed
        return spellings[
            -1 if unique and not self._options.whole else 0
        ]  # another file may have the field too

    def _aliases(self, key: Key) -> set[str]:
        """A job may give a name in full, renamed, or by its end."""
        spellings = key.spellings()
        cuts = [cut.end() for cut in re.finditer("[./]", spellings[0])][-_MAX_PARTS:]
        ends = (end for cut in cuts if not (end := spellings[0][cut:]).isdecimal())
        return set(map(fold, (*spellings, *map(self._rules.renamed, spellings), *ends)))

    def _check_distinct(self, names: dict[Key, str]) -> None:
        owners: dict[str, Key] = {}
        for key, name in names.items():
            if (other := owners.setdefault(name, key)) != key:
                raise InputError(
                    f'{self._source.path}: "{other.spellings()[0]}" and "{key.spellings()[0]}" would both be '
                    f'named "{name}". Give each a name of its own in data.rename.'
                )
