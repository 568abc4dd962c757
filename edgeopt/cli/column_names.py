"""Split a flag's list of columns at its commas, but not at those inside a name."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

from edgeopt.data.formats.csv.fields import split
from edgeopt.data.source import Source
from edgeopt.data.stream.compression import open_bytes
from edgeopt.data.stream.encoding import text_blocks
from edgeopt.data.table.header import fold
from edgeopt.errors import InputError
from edgeopt.job.paths import matches

_PART = re.compile(r'\s*"[^"]*"\s*(?=,|$)|(?:\([^()]*\)|[^,])+')
_FILES = 20
_MAX_COMMAS = 10  # in one name


def column_names(lists: Sequence[str] | None, data: Sequence[str]) -> list[str] | None:
    """A comma is part of a name in quotes, in brackets, and where a file's header has that name."""
    known = set(_first_cells(data)) if any("," in text for text in lists or ()) else set()
    names = []
    for text in lists or ():
        parts = _PART.findall(text)
        while parts:
            ends = range(min(len(parts), _MAX_COMMAS), 1, -1)
            end = next((end for end in ends if fold(",".join(parts[:end])) in known), 1)
            name, parts = ",".join(parts[:end]).strip(), parts[end:]
            names.append(name[1:-1] if len(name) > 1 and name[0] == name[-1] == '"' else name)
    return list(filter(None, names)) or None


def _first_cells(data: Sequence[str]) -> Iterator[str]:
    for path in islice(_files(data), _FILES):
        with suppress(InputError), open_bytes(path) as stream:  # reading it will say what is wrong
            for line in next(text_blocks(Source(path), stream, None)).split("\n")[:50]:
                for separator in ",;\t|":
                    if len(cells := split(line, separator)) > 1:
                        yield from (fold(cell) for cell in cells if "," in cell)


def _files(data: Sequence[str]) -> Iterator[Path]:
    """Yield no pipe, which can be read only once."""
    for text in data:
        for path in [Path(text)] if Path(text).exists() else matches(Path(), text):
            yield from filter(Path.is_file, sorted(path.iterdir()) if path.is_dir() else [path])
