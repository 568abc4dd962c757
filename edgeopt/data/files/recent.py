"""With `time.last`, read a table's newest files and leave the older ones unopened.

Only names can tell which those are: dates in them, or one running number. A name is never trusted alone. Every
file that is read must lie where its name says, and so must a few older ones, or else all are read.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from edgeopt.data.stream.compression import stem


class Newest(NamedTuple):
    """A file's latest times."""

    row: float
    target: float  # -inf if it has no reading of the target


Look = Callable[[Path], Newest | None]  # reads a file, once. None: it has no rows with a time

_YEAR_FIRST = re.compile(r"(?<!\d)(?:19|20)\d\d(?:[-_./]?\d\d){1,2}(?:[-_./T ]?\d\d){0,3}(?!\d)")
_YEAR_LAST = re.compile(r"(?<!\d)(\d\d?)[-_.](\d\d?)[-_.]((?:19|20)\d\d)(?!\d)")
_NUMBER = re.compile(r"\d{1,18}")
_SPARE = 2  # files that are read beyond the stretch, in which a log that wraps round would show


def read_recent(paths: Sequence[Path], look: Look, start_for: Callable[[float], float]) -> bool:
    """Look at every file that may hold a time after `start_for(the newest time)`. Return whether any was spared."""
    series = [_newest_first(own, look) for own in _series(paths)]
    newest = max(
        next((found.target for found in map(look, own) if found and found.target > -math.inf), -math.inf)
        for own in series
    )
    spared = False
    for own in series:
        if _read_back_to(start_for(newest), own, look):
            spared = True
        else:
            for path in own:
                look(path)
    return spared


def _series(paths: Sequence[Path]) -> list[list[Path]]:
    """Group the files that differ only in a date or in one number, each group in the order of that."""
    names = {path: f"{path.parent}/{path.name if stem(path) == path.stem else path.stem}" for path in paths}
    dates = [match for name in names.values() for match in _YEAR_LAST.finditer(name)]
    day_first, month_first = (any(int(date[part]) > 12 for date in dates) for part in (1, 2))
    groups: dict[tuple[str, str], list[tuple[tuple[int, ...], Path]]] = defaultdict(list)
    for path, name in names.items():
        if (date := _last(_YEAR_LAST, name)) and day_first != month_first:
            key = tuple(int(date[part]) for part in ((3, 2, 1) if day_first else (3, 1, 2)))
        elif date := _last(_YEAR_FIRST, name, after=len(str(path.parent)) - 3) or _last(_NUMBER, name):
            key = tuple(map(int, _NUMBER.findall(date[0])))
        else:
            groups[name, path.name].append(((), path))
            continue
        groups[name[: date.start()], name[date.end() :]].append((key, path))
    return [[path for _, path in sorted(group, key=lambda entry: entry[0])] for group in groups.values()]


def _last(pattern: re.Pattern[str], name: str, after: int = 0) -> re.Match[str] | None:
    return next((match for match in reversed(list(pattern.finditer(name))) if match.end() > after), None)


def _first_with_time(paths: Sequence[Path], look: Look) -> Newest | None:
    return next(filter(None, map(look, paths)), None)


def _newest_first(paths: list[Path], look: Look) -> list[Path]:
    """Dates rise with time, and the numbers of rotated logs fall."""
    low, high = _first_with_time(paths, look), _first_with_time(paths[::-1], look)
    return paths if low and high and low.row > high.row else paths[::-1]


def _read_back_to(start: float, paths: Sequence[Path], look: Look) -> bool:
    """Return True if the files that it left unread can be taken to end before `start`."""
    newest, beyond, place, step = math.inf, 0, 0, 1
    while place < len(paths):
        if found := look(paths[place]):
            if found.row > newest:
                return False
            newest, beyond = found.row, beyond + (found.row < start)
        step *= 2 if beyond >= _SPARE else 1
        place += step
    return step > 1
