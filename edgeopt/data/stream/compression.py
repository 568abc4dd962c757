"""Open a file as bytes, decompressing gzip and bzip2 up to a size limit."""

import bz2
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from edgeopt.data.limits import MAX_PACKING, MAX_UNPACKED_BYTES, MAX_WHOLE_BYTES, SMALL_UNPACKED_BYTES
from edgeopt.errors import InputError

_BZIP2 = re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P)")
_PACKED_SUFFIXES = (".gz", ".gzip", ".bz2")


def stem(path: Path) -> str:
    """Return "a" for a.csv and for a.csv.gz."""
    return Path(path.stem).stem if path.suffix.lower() in _PACKED_SUFFIXES else path.stem


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Open a file for reading, decompressed. The stream can seek, even if the path is a pipe."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name a file in it.")
        with path.open("rb") as file:
            yield _unpacked(path, file if path.is_file() else _held(path, file))
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{path} cannot be read: {cause}. Check the path and its rights.") from None


def start_of(stream: IO[bytes], size: int = 1024) -> bytes:
    stream.seek(0)
    start = stream.read(size)
    stream.seek(0)
    return start


def check_unpacked(path: Path, packed_bytes: int, unpacked_bytes: int) -> None:
    limit = min(MAX_UNPACKED_BYTES, max(SMALL_UNPACKED_BYTES, MAX_PACKING * packed_bytes))
    if unpacked_bytes > limit:
        raise InputError(
            f"{path} unpacks to more than {limit // 10**6:,} MB, which is the limit for an archive of its "
            "size. If it really is data, give it as plain, unpacked text."
        )


def _held(path: Path, pipe: IO[bytes]) -> IO[bytes]:
    held = io.BytesIO()
    while block := pipe.read(1 << 20):
        held.write(block)
        if held.tell() > MAX_WHOLE_BYTES:
            raise InputError(
                f"{path} gives more than {MAX_WHOLE_BYTES // 10**6} MB, the limit for a pipe. Save it as a file."
            )
    return held


def _unpacked(path: Path, file: IO[bytes]) -> IO[bytes]:
    packed_bytes, start = file.seek(0, io.SEEK_END), start_of(file)
    if not start.startswith(b"\x1f\x8b") and not _BZIP2.match(start):
        return file
    stream = cast(IO[bytes], bz2.open(file) if start.startswith(b"BZ") else gzip.open(file))  # noqa: SIM115
    try:
        # Measured first, because unpacking is far quicker than parsing up to the limit.
        while stream.read(1 << 18):
            check_unpacked(path, packed_bytes, stream.tell())
    except (OSError, EOFError, ValueError, zlib.error):
        raise InputError(f"{path} is a damaged or incomplete archive. Copy or compress it again.") from None
    stream.seek(0)
    return stream
