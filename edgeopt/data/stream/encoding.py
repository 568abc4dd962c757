"""Detect a file's encoding, decode it, and normalise its line endings."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from edgeopt.data.limits import MAX_WHOLE_BYTES
from edgeopt.data.source import Source
from edgeopt.data.stream.compression import open_bytes, start_of
from edgeopt.errors import InputError

_BLOCK_BYTES = 1 << 16
# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel .xls file, or a workbook with a password",
    b"\x93NUMPY": "a NumPy array",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format 3\0": "an SQLite database",
}
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1e]")
# From the surrogate that "surrogateescape" gives a byte to that byte's Windows-1252 letter.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_STAND_IN = re.compile("[\udc80-\udcff]")


def read_text(path: Path) -> str:
    """Return the file's text, with "\\n" ending its lines and no byte-order mark."""
    return whole_text(Source(path))


def whole_text(source: Source, encoding: str | None = None) -> str:
    blocks, size = [], 0
    with open_bytes(source.path) as stream:
        for block in text_blocks(source, stream, encoding):
            blocks.append(block)
            if (size := size + len(block)) > MAX_WHOLE_BYTES:
                raise InputError(
                    f"{source.path} is over the limit of {MAX_WHOLE_BYTES // 10**6} MB for a file that is not "
                    "data. Check the path."
                )
    return "".join(blocks).removesuffix("\x1a")  # DOS programs end a file with Ctrl-Z


def text_blocks(source: Source, stream: IO[bytes], encoding: str | None) -> Iterator[str]:
    start = start_of(stream)
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise InputError(
                f"{source.path} is {kind}, not text. Unpack it, or save it as text (a table as CSV)."
            )
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    for number, text in enumerate(_decoded(source, stream, encoding)):
        if not number and len(_CONTROL.findall(text[:4096])) > len(text[:4096]) / 100:
            raise InputError(f"{source.path} is a binary file, not text. Save it as text (a table as CSV).")
        yield newlines.decode(text.replace("\ufeff", ""))  # files joined by `cat` have marks in the middle
    yield newlines.decode("", final=True)


def check_encoding(name: str) -> str:
    try:
        b"a\0\0\0".decode(name, "replace")
    except (LookupError, ValueError):
        raise InputError(
            f'data.encoding = "{name}" is not an encoding. Give one such as "cp1251", "shift_jis" or "gbk".'
        ) from None
    return name


def _decoded(source: Source, stream: IO[bytes], declared: str | None) -> Iterator[str]:
    if wide := _wide_encoding(start_of(stream)):
        decoder = codecs.getincrementaldecoder(wide)("replace")
    elif declared and not _is_utf8(stream):  # so that one job serves a fleet's old and new files
        decoder = codecs.getincrementaldecoder(check_encoding(declared))()
    else:
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    stream.seek(0)
    block = b"more"
    while block:
        block = stream.read(_BLOCK_BYTES)
        try:
            text = decoder.decode(block, final=not block)
        except UnicodeError:
            raise InputError(f'{source.path} is not text in "{declared}". Check data.encoding.') from None
        # Byte by byte, so that a UTF-8 file with one pasted Windows letter keeps its other letters.
        if not text.isascii() and _STAND_IN.search(text):
            source.guessed_encoding = not declared
            text = text.translate(_WINDOWS_1252)
        yield text


def _is_utf8(stream: IO[bytes]) -> bool:
    """Tell whether the file is UTF-8, by its first block that is not plain ASCII."""
    while block := stream.read(_BLOCK_BYTES):
        if not block.isascii():
            try:
                return not codecs.getincrementaldecoder("utf-8")().decode(block + stream.read(4096)).isascii()
            except UnicodeError:
                return False
    return False


def _wide_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every second byte.
    start = start.rstrip(b"\0")
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
