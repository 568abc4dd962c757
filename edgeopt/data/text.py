"""Turn a file into text, however it was compressed, encoded or ended."""

import bz2
import codecs
import gzip
import re
import zlib
from pathlib import Path

from edgeopt.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a zip archive, such as an .xlsx or .npz file",
    b"\xd0\xcf\x11\xe0": "an Excel .xls file",
    b"\x93NUMPY": "a NumPy array",
    b"\xfd7zXZ": "an xz archive",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format 3\0": "an SQLite database",
}
_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P)")
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1e]")
# From the stand-in that "surrogateescape" gives a byte to that byte's Windows-1252 letter.
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def read_text(path: Path) -> str:
    """Return the file's text, with "\\n" ending its lines and no byte-order mark."""
    data = _decompress(path, _read_bytes(path))
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{path} is {kind}, not text. Unpack it, or save it as text (a table as CSV).")
    text = _decode(data)
    start = text[:4096]
    if len(_CONTROL.findall(start)) > len(start) / 100:
        raise InputError(f"{path} is a binary file, not text. Save it as text (a table as CSV).")
    # Files joined by `cat` have marks in the middle; DOS programs end a file with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _read_bytes(path: Path) -> bytes:
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path and its rights.") from None


def _decompress(path: Path, data: bytes) -> bytes:
    try:
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        return bz2.decompress(data) if _BZIP2.match(data) else data
    except (OSError, EOFError, ValueError, zlib.error):
        raise InputError(f"{path} is a damaged or incomplete archive. Copy or compress it again.") from None


def _decode(data: bytes) -> str:
    if encoding := _wide_encoding(data):
        return data.decode(encoding, "replace")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Byte by byte, so that a UTF-8 file with one pasted Windows letter keeps its other letters.
        return data.decode(errors="surrogateescape").translate(_WINDOWS_1252)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every second byte.
    start = data[:1024].rstrip(b"\0")
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
