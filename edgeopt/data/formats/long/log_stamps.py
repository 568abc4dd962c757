"""The time stamps of a log's readings, which may lack a year, as in syslog, or a date."""

import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from edgeopt.core.arrays import Array
from edgeopt.data.dataset import ReadOptions, TimeOptions
from edgeopt.data.formats.damage import Damage
from edgeopt.data.source import Source
from edgeopt.data.table.cells import Cells, quote
from edgeopt.data.table.numbers import Missing
from edgeopt.data.time.stamps import AmbiguousDatesError, is_stamp, read_stamps
from edgeopt.data.time.zones import DAY
from edgeopt.errors import InputError

# As `fold` spells them, the likeliest first.
TIME_NAMES = (
    *("lastchanged", "time", "timestamp", "datetime", "ts", "tst", "lastupdated", "lastupdatedts", "stamp"),
    *("createdat", "created", "start", "date", "epoch", "unixtime", "lastseen"),
)
_CHUNK = 5000
_UNIX = re.compile(r"[1-3]\d{9}(\d{3}){0,3}(\.\d*)?|1\.\d+e\+(09|1[258])")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?(Z|[-+][\d:]+)?")
_SYSLOG = re.compile(r"(?:[A-Z][a-z]{2} )?([A-Z][a-z]{2}) +(\d\d?) (\d\d:\d\d:\d\d(?:\.\d+)?)")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def looks_like_stamp(cell: str) -> bool:
    return has_date(cell) or bool(_CLOCK.fullmatch(cell.strip()))


def has_date(cell: str) -> bool:
    cell = _plain(cell)
    return len(cell) > 5 and bool(_UNIX.fullmatch(cell) or _SYSLOG.fullmatch(cell) or is_stamp(cell))


def joined_stamp(parts: Sequence[str]) -> str:
    """Make one stamp of a date and a time, or of a year, month, day and so on."""
    parts = [part.strip() for part in parts]
    return " ".join(parts) if len(parts) < 3 else "{}-{}-{} {}:{}:{}".format(*parts, 0, 0, 0)


def _plain(cell: str) -> str:
    return cell.strip("[]: ").replace("Z+", "+").replace("Z-", "-")  # mosquitto_sub's JSON has both


class LogStamps:
    """Holds the stamps as compressed text, since the order of day and month may show only at the end."""

    def __init__(self, source: Source, options: ReadOptions) -> None:
        self._source, self._options = source, options
        self.damage = Damage(source, options.bad_rows)
        self.are_counts = False  # the stamps only number the rows
        self._cells = Cells(source, "the time", Missing(), ".", "words")
        self._lines, self._waiting = array("q"), list[str]()
        self._last: str | None = None
        self._count = 0

    def add(self, line: int, stamp: str) -> int:
        """Return the stamp's place in `seconds`."""
        if stamp != self._last:
            if len(self._waiting) >= _CHUNK:
                self._flush()
            self._last = stamp
            self._waiting.append(_plain(stamp))
            self._lines.append(line)
            self._count += 1
        return self._count - 1

    def _flush(self) -> None:
        if self._waiting:
            self._cells.add(self._lines, self._waiting)
            self._lines, self._waiting = array("q"), []

    def seconds(self) -> Array:
        """Return each stamp's Unix time. One that cannot be read is NaN, and is added to `damage`."""
        self._flush()
        if self.are_counts:
            return np.arange(self._count, dtype=float)
        times = self._read()
        seen = 0
        for piece in self._cells.pieces:
            unread = np.flatnonzero(np.isnan(times[seen : seen + len(piece.lines)])).tolist()
            texts = piece.text.split("\n") if unread else []
            for at in unread:
                self.damage.add(piece.lines[at], f"{quote(texts[at])} is not a time")
            seen += len(piece.lines)
        return times

    def _read(self) -> Array:
        time, path = self._options.time or TimeOptions(), self._source.path
        first = self._cells.pieces[0].text.split("\n")[:50] if self._count else []
        if sum(bool(_CLOCK.fullmatch(cell)) for cell in first) > len(first) / 2:
            if self._options.time:
                raise InputError(
                    f"{path} has times of day but no dates, which the job needs. Log the date too."
                )
            times = read_stamps(f"2001-01-01 {cell}" for cell in self._cells)
            known = ~np.isnan(times)
            times[known] += DAY * np.cumsum(np.diff(times[known], prepend=0) < -DAY / 2)
            return times
        cells = self._with_years() if any(map(_SYSLOG.fullmatch, first)) else self._cells
        try:
            return read_stamps(cells, time.zone, time.order, str(path))
        except AmbiguousDatesError:
            if self._options.time:
                raise
            # Readings that lie near each other do so in either order, and a join needs no more.
            return read_stamps(self._cells, order="dmy")

    def _with_years(self) -> Iterator[str]:
        """Syslog gives no year. Take the latest in which the log ends no later than its file was last changed."""
        dates = sorted({(years, month, day) for _, years, month, day in self._dates() if month}) or [
            (0, 1, 1)
        ]
        changed = np.datetime64("now")
        with suppress(OSError):
            changed = np.datetime64(int(self._source.path.stat().st_mtime), "s")
        year, *today = map(int, str(changed + np.timedelta64(1, "D"))[:10].split("-"))
        year -= (dates[-1][1:] > tuple(today)) + dates[-1][0]
        if leap_days := [years for years, *date in dates if date == [2, 29]]:
            year -= (year + leap_days[0]) % 4
        for clock, years, month, day in self._dates():
            yield f"{year + years}-{month}-{day} {clock}" if month else clock

    def _dates(self) -> Iterator[tuple[str, int, int, int]]:
        """Yield each stamp's clock, the New Years since the first, its month and its day; else the stamp and zeros."""
        years, before = 0, 0
        for cell in self._cells:
            if (match := _SYSLOG.fullmatch(cell)) and match[1] in _MONTHS:
                month = _MONTHS.index(match[1]) + 1
                years, before = years + round((before - month) / 12) * bool(before), month
                yield match[3], years, month, int(match[2])
            else:
                yield cell, 0, 0, 0
