"""The first lines of a table, from which its layout is worked out."""

import re
from collections.abc import Iterator, Sequence

_LINES = 200
_CHARACTERS = 100_000  # for wide tables, of which a few rows show enough
_OPEN_QUOTE = re.compile(r'(^|[,;\t|]) ?"([^"]|"")*$')


def first_lines(lines: Sequence[str]) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, numbered. Comments may run to pages, so they are not counted."""
    count = size = done = 0
    while done < len(lines) and count < _LINES and (count < 20 or size < _CHARACTERS):
        end = _end_of_record(lines, done)
        text = "\n".join(lines[done:end])
        if text.strip(" \t,;") and not text.startswith("```"):
            yield done + 1, text
            count += not text.startswith("# ")
            size += len(text)
        done = end


def _end_of_record(lines: Sequence[str], start: int) -> int:
    """Return where a record ends. A quoted cell may hold line breaks, as a spreadsheet's two-line heading does."""
    first = lines[start]
    if first.count('"') % 2 and not first.startswith("#") and _OPEN_QUOTE.search(first):
        for end, line in enumerate(lines[start + 1 : start + _LINES], start + 2):
            if line.count('"') % 2:
                return end
    return start + 1
