r"""InfluxDB's line protocol: `shed,node=a1 temp=13.2,n=3i,ok=t,s="x" 1709251200000000000`."""

import re
from collections.abc import Sequence
from itertools import islice

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.long.gather import Gatherer
from edgeopt.data.formats.long.names import Key
from edgeopt.data.readings import Readings
from edgeopt.data.stream.lines import Lines
from edgeopt.data.table.header import fold
from edgeopt.data.table.sheet import Sheet
from edgeopt.errors import InputError

_WORD = r"(?:[^\\,= ]|\\.)++"
_VALUE = r'"(?:[^"\\]|\\.)*+"|[-+]?\d++[iu]|[-+]?[\d.]++(?:[eE][-+]?\d++)?|(?i:true|false|t|f|nan)'
_PAIR = re.compile(rf"({_WORD})=({_WORD})")
_FIELD = re.compile(rf"({_WORD})=({_VALUE})(?:,|$)")
_POINT = re.compile(
    rf"((?:[^\\, ]|\\.)++)((?:,{_WORD}={_WORD})*+) ++"
    rf"({_WORD}=(?:{_VALUE})(?:,{_WORD}=(?:{_VALUE}))*+)(?: ++(-?\d{{1,19}}))?"
)
_ESCAPE = re.compile(r'\\([,= "\\])')
_BOOLEANS = {"t": "true", "f": "false"}
_NOT_POINTS = ("#", "CREATE DATABASE ")  # as `influx_inspect export` writes them


def is_line_protocol(head: Sequence[str]) -> bool:
    texts = list(
        islice((text for text in map(str.strip, head) if text and not text.startswith(_NOT_POINTS)), 9)
    )
    return sum(bool(_POINT.fullmatch(text)) for text in texts) > len(texts) / 2


def read_line_protocol(lines: Lines, options: ReadOptions) -> Readings | Sheet:
    gatherer = Gatherer(lines.source, options, ".")
    gatherer.overwrites = True
    points = filter(None, (_POINT.fullmatch(text.strip()) for text in lines.head))
    digits = sorted(len(point[4] or "") for point in points)
    usual = digits[len(digits) // 2]
    if not usual and options.time:
        raise InputError(f"{lines.source.path} has no times, which the job needs. End each line with one.")
    gatherer.stamps.are_counts = not usual
    for line, text in enumerate(map(str.strip, lines), 1):
        if not text or text.startswith(_NOT_POINTS):
            continue
        point = _POINT.fullmatch(text)
        # A stamp that a power cut has shortened would read as one in a coarser unit.
        if not point or (len(point[4] or "") < usual and (line == lines.last or not point[4])):
            gatherer.skip(line, "this is not a whole line of InfluxDB's line protocol")
            continue
        tags = {_plain(name): _plain(value) for name, value in sorted(_PAIR.findall(point[2]))}
        group = "" if options.split_by is None else _take_tag(tags, options.split_by, lines, line)
        origin, device = _plain(point[1]), "/".join(tags.values())
        for name, value in _FIELD.findall(point[3]):
            key = Key(_plain(name), origin, device)
            gatherer.add(line, point[4] if usual else str(line), key, _cell(value), group)
    return gatherer.result()


def _take_tag(tags: dict[str, str], name: str, lines: Lines, line: int) -> str:
    for tag in tags:
        if fold(tag) == fold(name):
            return tags.pop(tag)
    raise InputError(
        f'{lines.source.at(line)} has no tag "{name}" (data.split_by). Name one that all lines have.'
    )


def _plain(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text


def _cell(value: str) -> str:
    if value.startswith('"'):
        return _plain(value[1:-1])
    return _BOOLEANS.get(value.lower()) or value.lower().rstrip("iu")
