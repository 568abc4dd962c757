"""A JSON array of objects or of rows, read an item at a time."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from edgeopt.data.dataset import Mark, ReadOptions
from edgeopt.data.formats.jsonlines import cells_of
from edgeopt.data.formats.message import Message
from edgeopt.data.limits import MAX_LINE
from edgeopt.data.source import Source
from edgeopt.data.table.header import fold
from edgeopt.data.table.rules import ColumnRules
from edgeopt.errors import InputError

# Arrays may be nested, as in Home Assistant's history, or follow each other, as a logger appends them.
_BETWEEN = re.compile(r"(?:[\s,\]\x1a]|(?:#|//|```).*+(?:\n|(?<=```))|\[(?=\s*[\[{\]]))*+")
_MEMBER = re.compile(r'\s*[{,]\s*"(?:[^"\\]|\\.)*+"\s*:\s*')
_OBJECTS = re.compile(r"\[\s*\{")
_DECODER = json.JSONDecoder()


def rows_start(text: str, options: ReadOptions) -> int | None:
    """Return where the rows start in an answer such as {"channel": {...}, "feeds": [{...}, ...]}.

    They must have the job's columns, and the file must not be JSON Lines, whose objects may hold arrays too.
    """
    wanted, renamed, at = set(map(fold, options.named)), ColumnRules(options).renamed, 0
    if re.search(r"\}\s*\n\s*\{", text):
        return None
    with suppress(ValueError, RecursionError):
        while member := _MEMBER.match(text, at):
            if objects := _OBJECTS.match(text, member.end()):
                first, end = _DECODER.raw_decode(text, objects.end() - 1)
                if wanted <= {fold(renamed(key)) for key in first} and text[end:].lstrip().startswith(","):
                    return member.end()
            at = _DECODER.raw_decode(text, member.end())[1]
    return None


def array_messages(
    source: Source, blocks: Iterator[str], mark: Mark | None, start: int = 0
) -> Iterator[Message]:
    source.unit = "item"
    names: list[str] | None = None
    for number, item in enumerate(_items(source, blocks, start), 1):
        if isinstance(item, list):
            if number == 1 and all(isinstance(name, str) for name in item) and len(set(item)) == len(item):
                names = item
                continue
            names = names or [str(at + 1) for at in range(len(item))]
            if len(item) != len(names):
                raise InputError(
                    f"{source.at(number)}: {len(item)} values, where the first has {len(names)}. Mend or remove it."
                )
            item = dict(zip(names, item, strict=True))
        yield Message(number, "", cells_of(source, number, item, mark))


def _items(source: Source, blocks: Iterator[str], start: int) -> Iterator[Any]:
    text, at, count, ended = next(blocks, ""), start, 0, False
    while True:
        between = _BETWEEN.match(text, at)
        begin = between.end() if between else at
        if start and "]" in text[at:begin]:  # what follows in the wrapper is no row
            return
        try:
            item, at = _DECODER.raw_decode(text, begin)
        except (ValueError, RecursionError):
            item = None
        if isinstance(item, dict | list):
            count += 1
            yield item
            continue
        text, at = text[begin:], 0
        if ended and not text:
            return
        if ended and count and "}" not in text and "]" not in text:
            source.cut_short += 1
            source.warn(count + 1, "the last item is cut short, and was skipped.")
            return
        if ended or len(text) > MAX_LINE:
            raise InputError(
                f"{source.at(count + 1)} is not a JSON object. Mend it, or export the file again."
            )
        # Doubling keeps the time linear for an item of many blocks.
        goal = 2 * len(text) + 1
        while len(text) < goal and not ended:
            block = next(blocks, None)
            text, ended = text + (block or ""), block is None
