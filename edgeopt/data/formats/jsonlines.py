"""JSON Lines: an object a line. Nested keys become columns named by their path, such as "payload.temp"."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import filterfalse, islice
from typing import Any

import numpy as np

from edgeopt.data.dataset import Mark, ReadOptions
from edgeopt.data.limits import MAX_KEYS
from edgeopt.data.stream.lines import Lines
from edgeopt.data.table.cells import quote
from edgeopt.data.table.sheet import Sheet, chunk_rows
from edgeopt.data.table.typed import as_cell
from edgeopt.errors import InputError

# A logger puts the time in front, and `mosquitto_sub -v` the topic, which may hold spaces.
_STAMP = r"(?:\[?(?:[-\d/.]{6,10}[T ])?\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+][\d:]+)?\]?:?\s+|\d{10}[\d.]*\s+)"
_TIME = _STAMP + "?"
_WORD = r'[^\s{\[,;"]++'
_OBJECT = r'(?=\{\s*["}])'
# A topic with spaces has a slash and no number in front, unlike the cells of a row that ends in JSON.
_TOPIC = rf"(?![-+.\d])(?=[^{{/]*+/){_WORD}(?: {_WORD})++|{_WORD}"
_START = re.compile(rf"{_TIME}(?:({_TOPIC})[ \t]+)?{_OBJECT}")
# Such as "10:00:00 MQT: tele/a/SENSOR = {" or "[10:00:00] info: topic 'z/a', payload '{".
_LOG_LINE = re.compile(rf"{_STAMP}([^{{]{{0,300}}(?:[-:=\]] |payload ')){_OBJECT}")
_LOGGED_TOPIC = re.compile(r"topic '([^']+)'|(\S+/\S+) = $")
_PLAIN_MESSAGE = re.compile(_TIME + r"((?:[$A-Za-z][^\s{/]*+)?/[^\s{]++) [^{]*")  # such as "a/status online"
# Outside strings, firmware that uses printf writes a bare nan, and a comma before a closing bracket.
_SLIPS = re.compile(r'("(?:[^"\\]|\\.)*+"?)|(-?\bnan\b)|,(?=\s*[}\]])')
_ENVELOPE = ("qos", "retain", "payloadlen", "mid")  # as bridges write them beside "payload"

_Row = tuple[int, dict[str, str]]


def is_json_lines(head: Sequence[str]) -> bool:
    said = (text for text in map(str.strip, head) if text and not _is_comment(text))
    texts = list(islice(filterfalse(_PLAIN_MESSAGE.fullmatch, said), 5))
    return (
        bool(texts) and texts[0] != "[" and sum(_parse(text) is not None for text in texts) >= len(texts) / 2
    )


def read_json_lines(lines: Lines, options: ReadOptions) -> Sheet:
    sheet = Sheet(lines.source, options, [])
    sheet.header.nested = True
    keys: dict[str, None] = {}
    rows = _rows(lines, options.decimal)
    while chunk := list(islice(rows, chunk_rows(len(keys)) if keys else 200)):
        present: set[str] = set()
        for line, row in chunk:
            present.update(row)
            if len(present) > MAX_KEYS or len(keys) > MAX_KEYS:
                raise _too_many(lines, line)
            if not row.keys() <= keys.keys():
                keys.update(dict.fromkeys(row))
        for key in islice(keys, len(sheet.columns), None):
            sheet.add_column(key)
        absent = np.full(len(chunk), np.nan)
        columns = ([row.get(key, "") for _, row in chunk] if key in present else absent for key in keys)
        sheet.add_rows([line for line, _ in chunk], columns)
    if any(key.partition(".")[0] == "payload" for key in keys):
        sheet.aside = {key: "describes the MQTT message" for key in _ENVELOPE if key in keys}
    return sheet


def _too_many(lines: Lines, line: int) -> InputError:
    return InputError(
        f"{lines.source.at(line)}: there are more keys than the limit of {MAX_KEYS:,}. "
        "Write one reading a line, with the same keys in each."
    )


def _rows(lines: Lines, mark: Mark | None) -> Iterator[_Row]:
    broken, started = 0, False
    for line, text in enumerate(map(str.strip, lines), 1):
        if not text or _is_comment(text):
            continue
        row: dict[str, str] = {}
        if (found := _parse(text)) is not None:
            started = True
            try:
                _flatten(found, "", row, mark)
            except (RecursionError, KeyError):
                raise InputError(
                    f"{lines.source.at(line)}: its keys repeat, or are nested too deep. Mend or remove the line."
                ) from None
        elif message := _PLAIN_MESSAGE.fullmatch(text):
            row["topic"] = message[1]
        elif not started and "{" not in text:
            lines.source.warn(line, "is above the first JSON object, and was passed over.")
            continue
        elif line == lines.last:
            lines.skip_last()
            continue
        elif _is_cut_short(text):
            if not broken:
                lines.source.warn(line, "cut short, and skipped, as is any later line like it.")
            broken += 1
        else:
            raise InputError(
                f"{lines.source.at(line)}: {quote(text)} is not one JSON object. Mend or remove the line."
            )
        yield line, row


def _is_comment(text: str) -> bool:
    return text.startswith(("#", "//", "```"))


def _is_cut_short(text: str) -> bool:
    """Tell whether a power cut truncated the line. The logger then goes on in the same line or the next."""
    return "\0" in text or text.count("{") > text.count("}")


def _parse(text: str) -> dict[str, Any] | None:
    if (start := _LOG_LINE.match(text)) and " " in start[1].strip():
        named = _LOGGED_TOPIC.search(start[1])
        topic, text = named and (named[1] or named[2]), text.removesuffix("'")
    elif start := _START.match(text) or start:
        topic = start[1] and start[1].strip()
    else:
        return None
    body = text[start.end() :].removesuffix(",")
    found = _loads(body)
    if found is None:
        found = _loads(_SLIPS.sub(lambda slip: slip[1] or ("null" if slip[2] else ""), body))
    return {"topic": topic} | found if topic and found is not None else found


def _loads(text: str) -> dict[str, Any] | None:
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    return None


def _flatten(value: Any, prefix: str, row: dict[str, str], mark: Mark | None) -> None:
    for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
        name = f"{prefix}{key}"
        if isinstance(inner, str) and inner.startswith("{"):  # a payload that the bridge did not parse
            inner = _parse(inner) or inner
        if isinstance(inner, dict | list):
            _flatten(inner, f"{name}.", row, mark)
        elif name in row:
            raise KeyError(name)
        else:
            row[name] = as_cell(inner, mark)
