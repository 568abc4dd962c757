"""Logs of messages, such as those of MQTT topics, as series: TOPIC for a bare value, and TOPIC.PATH for JSON."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.long.gather import Gatherer
from edgeopt.data.formats.long.log_stamps import TIME_NAMES, has_date, joined_stamp, looks_like_stamp
from edgeopt.data.formats.long.names import Key
from edgeopt.data.formats.long.table import long_columns
from edgeopt.data.formats.message import ENVELOPE, Message
from edgeopt.data.readings import Readings
from edgeopt.data.source import Source
from edgeopt.data.table.header import fold
from edgeopt.data.table.numbers import is_number
from edgeopt.data.table.sheet import Sheet
from edgeopt.errors import InputError

SAMPLE_MESSAGES = 2000
_DEVICE_KEYS = ("model", "id", "device", "deviceid", "devid", "sensor", "sensorid", "node", "mac", "channel")


def read_messages(source: Source, messages: Iterable[Message], options: ReadOptions) -> Readings | Sheet:
    messages = iter(messages)
    sample = list(islice(messages, SAMPLE_MESSAGES))
    keys = list(dict.fromkeys(key for message in sample for key in message.row))
    pair = _name_and_value(sample, keys, options)
    clocks, devices = time_keys(sample, options), [key for key in device_keys(sample) if key not in pair]
    chosen = bool(options.time and options.time.column and clocks)
    in_front = not chosen and any(has_date(one.stamp) or (one.stamp and not clocks) for one in sample)
    if not in_front and not clocks:
        raise InputError(
            f"{source.path} has a message for each reading, but no times by which to join them. "
            "Log them with their times, as by mosquitto_sub -F '%I %t %p', or name their key in time.column."
        )
    gatherer = Gatherer(source, options, options.decimal or ".")
    gatherer.logs_changes = pair == ["entity_id", "state"]
    passed_over = {"topic", *clocks, *devices, *(ENVELOPE if any(map(_is_payload, keys)) else ())}
    for line, stamp, row, bare in chain(sample, messages):
        if not row:
            continue
        if not in_front:
            parts = [row[key] for key in clocks if key in row]
            stamp = joined_stamp(parts) if chosen else next(iter(parts), "")
        topic, device = row.get("topic", ""), "/".join(row[key] for key in devices if row.get(key))
        group = row.get(options.split_by, "") if options.split_by else ""
        if bare is not None:
            gatherer.add(line, stamp, Key(topic), bare, group)
        elif pair and pair[0] in row:
            key = Key(row[pair[0]], "" if pair[0] == "topic" else topic, device)
            gatherer.add(line, stamp, key, row.get(pair[1], ""), group)
        else:
            for path, cell in row.items():
                if path not in passed_over and path != options.split_by:
                    own = Key(path.removeprefix("payload."), topic, device)
                    gatherer.add(line, stamp, Key(topic) if path == "payload" and topic else own, cell, group)
    return gatherer.result()


def _name_and_value(sample: Sequence[Message], keys: Sequence[str], options: ReadOptions) -> list[str]:
    """Return the two keys of objects such as {"name": "temp", "value": 21.5}, or none.

    A switch has a "state" too, so nearly all objects must have both, and hardly any another number.
    """
    pair = [keys[at] for at in long_columns(keys, options) or ()]
    if options.long or not pair:
        return pair
    rows = [message.row for message in sample if message.row]
    known = {*pair, *time_keys(sample, options), *device_keys(sample), *ENVELOPE, "id"}
    fitting = (
        row.keys() >= set(pair) and not any(is_number(row[key]) for key in row.keys() - known) for row in rows
    )
    is_state = pair == ["entity_id", "state"]  # whose attributes may be numbers
    return pair if is_state or (pair[1] != "payload" and sum(fitting) >= 0.9 * len(rows)) else []


def time_keys(sample: Sequence[Message], options: ReadOptions) -> list[str]:
    """Return the keys that hold a message's own time, the likeliest first."""
    cells = {key: cell for message in sample for key, cell in message.row.items() if cell}
    if options.time and options.time.column:
        named = {fold(key): key for key in cells}
        if all(fold(name) in named for name in options.time.column):
            return [named[fold(name)] for name in options.time.column]
    ends = {key: fold(key.removeprefix("payload.")) for key in cells}
    return [key for name in TIME_NAMES for key in cells if ends[key] == name and looks_like_stamp(cells[key])]


def device_keys(sample: Sequence[Message]) -> list[str]:
    """Return the keys that say which device sent a message. An `id` that counts the messages is none."""
    keys = dict.fromkeys(key for message in sample for key in message.row)
    ends = {key: fold(key.removeprefix("payload.")) for key in keys}
    found = []
    for key in (key for name in _DEVICE_KEYS for key in keys if ends[key] == name):
        cells = [message.row[key] for message in sample if message.row.get(key)]
        repeats = len(set(cells)) <= len(cells) / 2
        is_reading = ends[key] in ("sensor", "channel") and "model" not in ends.values()
        if is_reading and any(cell.lstrip("-")[:1].isdecimal() for cell in cells):
            continue
        if repeats or "model" in ends.values() or ends[key] != "id":
            found.append(key)
    return found


def _is_payload(key: str) -> bool:
    return key.partition(".")[0] == "payload"
