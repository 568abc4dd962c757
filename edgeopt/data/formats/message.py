"""One record of a JSON file or of a log of MQTT topics."""

from typing import NamedTuple

ENVELOPE = ("qos", "retain", "payloadlen", "mid")  # as bridges write them beside "payload"


class Message(NamedTuple):
    line: int
    stamp: str  # the time in front of it, if any
    row: dict[str, str]  # its cells by their path, with "topic" if it has one. Empty for a damaged line.
    bare: str | None = None  # a payload that is not a JSON object
