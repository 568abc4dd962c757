"""JSON objects as a table, with a row for each; or as series, if no object holds a whole row."""

from array import array
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice

import numpy as np

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.long.log_stamps import LogStamps, has_date
from edgeopt.data.formats.long.messages import SAMPLE_MESSAGES, device_keys, read_messages, time_keys
from edgeopt.data.formats.long.table import has_columns, long_columns, no_long_columns
from edgeopt.data.formats.message import ENVELOPE, Message
from edgeopt.data.limits import MAX_KEYS
from edgeopt.data.readings import Readings
from edgeopt.data.source import Source
from edgeopt.data.table.sheet import Sheet, chunk_rows
from edgeopt.errors import InputError

_MAX_KINDS = 1000
_SAMPLE_CELLS = 100_000


def read_objects(
    source: Source, read: Callable[[], Iterator[Message]], options: ReadOptions
) -> Sheet | Readings:
    """Each call of `read` starts at the top of the file."""
    sample: list[Message] = []
    messages, cells = read(), 0
    while len(sample) < SAMPLE_MESSAGES and cells < _SAMPLE_CELLS and (message := next(messages, None)):
        sample.append(message)
        cells += len(message.row)
    messages = chain(sample, messages)
    keys = list(dict.fromkeys(key for message in sample for key in message.row))
    is_long = bool(options.long and long_columns(keys, options))
    if options.long and not is_long and not has_columns(keys, options):
        raise no_long_columns(source, keys, options)
    stamped = any(message.stamp for message in sample)
    timed = stamped or bool(time_keys(sample, options))
    devices = device_keys(sample)
    senders = {tuple(one.row.get(key) for key in ("topic", *devices)) for one in sample if one.row}
    # On a grid, the readings of several devices must not be averaged into one column.
    on_grid = options.time and timed and options.split_by is None and (stamped or len(senders) > 1)
    if is_long or on_grid:
        return read_messages(source, messages, options)
    dated = options.time and any(has_date(message.stamp) for message in sample)
    table = _Table(source, messages, options, LogStamps(source, options) if dated else None)
    may_be_named = "topic" in table.keys or bool(devices) or bool(long_columns(table.keys, options))
    if not table.sheet.size or table.has_whole_rows(may_be_named, timed):
        return table.sheet
    return read_messages(source, read(), options)


class _Table:
    def __init__(
        self, source: Source, messages: Iterator[Message], options: ReadOptions, stamps: LogStamps | None
    ) -> None:
        self._options = options
        self.sheet = sheet = Sheet(source, options, [])
        sheet.header.nested = True
        self._kinds: set[frozenset[str]] = set()  # the sets of keys that come together
        keys: dict[str, None] = {}
        places = array("q")  # of each row's stamp
        while chunk := list(islice(messages, chunk_rows(len(keys)) if keys else 200)):
            present: set[str] = set()
            for line, _, row, _ in chunk:
                present.update(row)
                if len(present) > MAX_KEYS or len(keys) > MAX_KEYS:
                    raise InputError(
                        f"{source.at(line)}: there are more keys than the limit of {MAX_KEYS:,}. "
                        "Write one reading a line, with the same keys in each."
                    )
                if not row.keys() <= keys.keys():
                    keys.update(dict.fromkeys(row))
                if len(self._kinds) < _MAX_KINDS:
                    self._kinds.add(frozenset(row))
            for key in islice(keys, len(sheet.columns), None):
                sheet.add_column(key)
            absent = np.full(len(chunk), np.nan)
            columns = ([one.row.get(key, "") for one in chunk] if key in present else absent for key in keys)
            sheet.add_rows([one.line for one in chunk], columns)
            if stamps:
                places.extend(stamps.add(one.line, one.stamp) if one.row else -1 for one in chunk)
        if stamps:
            sheet.times = np.append(stamps.seconds(), np.nan)[np.array(places)]
        self.keys: Sequence[str] = list(keys)
        if any(key.partition(".")[0] == "payload" for key in keys):
            sheet.aside = {key: "describes the MQTT message" for key in ENVELOPE if key in keys}

    def has_whole_rows(self, may_be_named: bool, timed: bool) -> bool:
        """Tell whether some object has all the job's columns, or else joining by time cannot help.

        `may_be_named`: a name that is no key may be that of a topic, a device or a series.
        """
        options, header = self._options, self.sheet.header
        found = [header.matches(name) for name in options.named]
        if not all(found):
            return not (may_be_named and (timed or "topic" in self.keys))
        if not timed or options.split_by or len(self._kinds) >= _MAX_KINDS:
            return True
        needed = {own[0] for own in found} | set(header.matches(options.rows_at or "")[:1])
        if options.features is None:
            excluded = {at for name in (*options.exclude, *self.sheet.aside) for at in header.matches(name)}
            numeric = (at for at, cells in enumerate(self.sheet.columns) if cells.is_numeric())
            needed |= set(numeric) - excluded
            if len(needed) == 1 and len(self._kinds) > 1:  # the features can only be other topics
                return False
        wanted = {self.keys[at] for at in needed}
        return any(wanted <= kind for kind in self._kinds)
