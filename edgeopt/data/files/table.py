"""Read a table that lies in several files."""

import math
from dataclasses import replace
from pathlib import Path

from edgeopt.data.dataset import ReadOptions, TimeOptions
from edgeopt.data.files.listing import SLACK, Files
from edgeopt.data.files.parts import Joined, Part
from edgeopt.data.files.readings import join_readings
from edgeopt.data.files.recent import Newest, read_recent
from edgeopt.data.files.sheets import Joiner
from edgeopt.data.files.times import newest_of
from edgeopt.data.formats.detect import read_file
from edgeopt.data.formats.libsvm import Sparse
from edgeopt.data.readings import Readings
from edgeopt.data.source import NoRowsError
from edgeopt.data.table.header import fold
from edgeopt.data.table.mend import mend
from edgeopt.data.table.sheet import Sheet
from edgeopt.data.table.units import shared_units
from edgeopt.data.time.zones import DAY
from edgeopt.errors import InputError, listed

MAX_WARNINGS = 5  # of single files; a year of them may all have the same flaw


def read_files(files: Files, options: ReadOptions, key: str) -> Sheet | Sparse | Readings:
    paths = files.find()
    if len(paths) == 1:
        return read_file(paths[0], options, key)
    reader, time = _Reader(options, key), options.time
    spared = False
    if time and time.last:
        spared = read_recent(
            paths, reader.look, lambda newest: min(newest, time.end or math.inf) - _reach(time)
        )
    # In a log of changes, a value may stand since long before.
    if not spared or reader.logs_changes:
        for path in paths:
            reader.read(path)
    return reader.joined(files.path, paths)


def _reach(time: TimeOptions) -> float:
    """How far back the rows of time.last draw on readings. A lag that is yet to be chosen is a week at most."""
    lags = [7 * DAY + 2 * time.ahead] if time.ahead and time.lags is None else time.lags
    return (
        max(lags or [0]) + sum(span or 0 for span in (time.last, time.hold, time.every, time.ahead)) + SLACK
    )


class _Reader:
    def __init__(self, options: ReadOptions, key: str) -> None:
        self._options, self._key = options, key
        self._of_one = replace(options, whole=True, layouts={})
        self._found: dict[Path, Part | Readings | InputError] = {}
        self._newest: dict[Path, Newest | None] = {}
        self._order: str | None = None  # of day and month
        self._like: Sheet | None = None  # the longest so far

    @property
    def logs_changes(self) -> bool:
        logs = (log for log in self._found.values() if isinstance(log, Readings))
        return any(series.logs_changes for log in logs for series in log.series.values())

    def read(self, path: Path) -> Sheet | Readings | None:
        """Read a file, and return it unless it was read before."""
        if path in self._found:
            return None
        try:
            file = read_file(path, self._of_one, self._key)
            if isinstance(file, Sparse):
                raise InputError(
                    f"{path} is in LIBSVM format, and such files are not joined. Name one, or join them with cat."
                )
        except InputError as error:
            self._found[path] = type(error)(str(error))  # without its traceback, which holds the file's rows
            return None
        self._found[path] = Part.of(file) if isinstance(file, Sheet) else file
        if isinstance(file, Sheet) and (not self._like or file.size > self._like.size):
            self._like = file
        return file

    def look(self, path: Path) -> Newest | None:
        if file := self.read(path):
            self._newest[path], self._order = newest_of(file, self._options, self._order)
        return self._newest.get(path)

    def joined(self, name: Path, paths: list[Path]) -> Sheet | Readings:
        found = {path: self._found[path] for path in paths if path in self._found}
        errors = {
            path: own
            for path, own in found.items()
            if isinstance(own, InputError) and not isinstance(own, NoRowsError)
        }
        parts = self._related([own for own in found.values() if isinstance(own, Part)])
        logs = [own for own in found.values() if isinstance(own, Readings)]
        if sum(part.size for part in parts if self._has_target(part)) > sum(map(_size, logs)) or not logs:
            logs = []
        else:
            parts = []
        sources = [own.source for own in parts] + [own.source for own in logs]
        kinds = {source.path.suffix for source in sources}
        if errors and (not sources or sum(path.suffix in kinds for path in errors) > len(sources)):
            raise errors[max(errors, key=_bytes)]
        if not sources:
            raise NoRowsError(
                f"{name} has no rows of data: its {len(paths):,} files are empty. Check its logger."
            )
        source, used = Joined.of(name, sources), {source.path for source in sources}
        warnings = [warning for own in sources for warning in own.warnings]
        source.warnings += _first_of([f"A file was left out: {error}" for error in errors.values()], name)
        if others := [
            str(path) for path, own in found.items() if path not in used and not isinstance(own, InputError)
        ]:
            source.warnings.append(f"{name}: left out, as unlike its other files: {listed(others, most=5)}.")
        source.warnings += _first_of(warnings, name)
        if logs:
            return join_readings(source, logs)
        assert self._like is not None
        sheet = Joiner(source, parts, self._like, self._options).sheet()
        for column, unit in shared_units((part.source.path, part.units) for part in parts).items():
            for at in sheet.header.matches(column):
                sheet.columns[at].unit = unit
        mend(sheet, self._options)  # in a file of its own, a column with only stray words passes for text
        return sheet

    def _has_target(self, part: Part) -> bool:
        target = fold(self._options.target or "")
        return (
            any(fold(name) == target or fold(name).endswith(f".{target}") for name in part.names)
            or not target
        )

    def _related(self, parts: list[Part]) -> list[Part]:
        """Return the files that share a column with the table's, and so are no notes or lists beside it."""
        headers = {tuple(part.names): part for part in parts if not part.numbered}
        mains = [part for part in headers.values() if self._has_target(part)] or list(headers.values())
        # A log that was cut by size has its header only in the first piece.
        for part in parts:
            fitting = [main for main in mains if len(main.names) == len(part.names)] if part.numbered else []
            if len(fitting) == 1:
                part.names, part.numbered = fitting[0].names, False
        if not mains or any(
            part.numbered and self._has_target(part) for part in parts if self._options.target
        ):
            return [part for part in parts if part.numbered]
        names = {fold(name) for main in mains for name in main.names if name}
        return [part for part in parts if not names.isdisjoint(map(fold, part.names))]


def _size(log: Readings) -> int:
    return sum(len(series.times) for series in log.series.values())


def _bytes(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:
        return 0


def _first_of(warnings: list[str], name: Path) -> list[str]:
    more = len(warnings) - MAX_WARNINGS
    return warnings[:MAX_WARNINGS] + [f"{name}: its files have {more:,} more such warnings."] * (more > 0)
