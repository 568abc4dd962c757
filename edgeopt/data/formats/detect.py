"""Detect a file's format from its content, and call that format's reader."""

import re
from pathlib import Path

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.csv.reader import read_delimited
from edgeopt.data.formats.jsonlines import is_json_lines, read_json_lines
from edgeopt.data.formats.libsvm import Sparse, is_libsvm
from edgeopt.data.source import NoRowsError, Source
from edgeopt.data.stream.compression import open_bytes, start_of
from edgeopt.data.stream.encoding import text_blocks
from edgeopt.data.stream.lines import Lines
from edgeopt.data.table.mend import mend
from edgeopt.data.table.sheet import Sheet
from edgeopt.errors import InputError

_OTHER_FORMATS = {
    "JSON": re.compile(r'\s*(\{\s*["}]|\[\s*[\[{]|\[[-\d.,\s]+\]\s*\n)'),
    "Python's notation for a dict": re.compile(r"\s*\{'[^']*': "),
    "XML or HTML": re.compile(r"\s*<(\?xml|!doctype|html|table)", re.IGNORECASE),
}


def read_file(path: Path, options: ReadOptions, key: str = "data.features") -> Sheet | Sparse:
    """Read a file of any format. `key` is what errors name as having asked for the features."""
    source = Source(path)
    with open_bytes(path) as stream:
        file: Sheet | Sparse
        if start_of(stream).startswith(b"PK\x03\x04"):
            from edgeopt.data.formats.archive import read_archive  # zip and XML would slow every node's start

            file = read_archive(source, stream, options)
        else:
            file = _read_lines(Lines(source, text_blocks(source, stream, options.encoding)), options, key)
    if not file.size:
        but = " but the last line, which is cut short" if source.cut_short else ""
        raise NoRowsError(f"{path} has no rows of data{but}. Export or copy it again.")
    if isinstance(file, Sheet):
        mend(file, options)
    return file


def _read_lines(lines: Lines, options: ReadOptions, key: str) -> Sheet | Sparse:
    if is_json_lines(lines.head):
        return read_json_lines(lines, options)
    start = "".join(line + "\n" for line in lines.head[:100])
    for name, pattern in _OTHER_FORMATS.items():
        if pattern.match(start):
            raise InputError(
                f"{lines.source.path} holds {name}, which edgeopt does not read. "
                "Save it as CSV, or as JSON Lines with one whole object a line."
            )
    return Sparse(lines, options, key) if is_libsvm(lines.head) else read_delimited(lines, options)
