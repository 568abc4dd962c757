"""The formats that are zip archives: .npz, .xlsx, and a zip of one table."""

import io
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from tokenize import TokenError
from typing import IO, TypeVar
from xml.parsers.expat import ExpatError
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile, ZipInfo

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.npz import read_npz
from edgeopt.data.formats.xlsx import read_xlsx
from edgeopt.data.readings import Readings
from edgeopt.data.source import Source
from edgeopt.data.stream.compression import check_unpacked
from edgeopt.data.table.sheet import Sheet
from edgeopt.errors import InputError, listed

T = TypeVar("T")
_NOTES = ("readme", "license", "licence", "citation")

_DAMAGE = (
    BadZipFile,
    zlib.error,
    EOFError,
    ExpatError,
    TokenError,
    SyntaxError,
    ValueError,
    LookupError,
    RuntimeError,
    SystemError,  # from numpy, for text that is not Unicode
)


def read_archive(
    source: Source, stream: IO[bytes], options: ReadOptions, read_member: Callable[[IO[bytes]], T] | None
) -> Sheet | Readings | T:
    """`read_member` reads a packed file of any format. It is None inside another zip archive."""
    packed_bytes = stream.seek(0, io.SEEK_END)
    try:
        with ZipFile(stream) as archive:
            members = archive.infolist()
            # zipfile never gives more of a member than is stated here.
            check_unpacked(source.path, packed_bytes, sum(member.file_size for member in members))
            if all(member.compress_type in (ZIP_STORED, ZIP_DEFLATED) for member in members):
                if "xl/workbook.xml" in archive.namelist():
                    return read_xlsx(source, archive, options)
                if any(name.endswith(".npy") for name in archive.namelist()):
                    return read_npz(source, archive, options)
                if read_member:
                    with archive.open(_only_table(source, members)) as member:
                        return read_member(member)
    except _DAMAGE:
        raise InputError(
            f"{source.path} is a damaged or incomplete .xlsx, .npz or zip file. Save or copy it again."
        ) from None
    raise InputError(
        f"{source.path} is a zip archive that edgeopt cannot open. Unpack it, or save it as CSV or .xlsx."
    )


def _only_table(source: Source, members: list[ZipInfo]) -> ZipInfo:
    """Pass over what a Mac adds, and the notes that come with a download."""
    paths = {member: PurePosixPath(member.filename) for member in members if not member.is_dir()}
    if any(member.filename in ("mimetype", "[Content_Types].xml") for member in paths):
        raise InputError(f"{source.path} is an office document, but not .xlsx. Save it as .xlsx or CSV.")
    files = [
        one
        for one, path in paths.items()
        if not any(part.startswith((".", "__MACOSX")) for part in path.parts)
    ]
    tables = [one for one in files if not paths[one].name.lower().startswith(_NOTES)] or files
    if len(tables) != 1:
        names = f" ({listed(member.filename for member in tables)})" if tables else ""
        raise InputError(
            f"{source.path} is a zip archive of {len(tables):,} files{names}, not of one table. "
            "Unpack it, and name a file or the folder."
        )
    if tables[0].flag_bits & 1:
        raise InputError(f"{source.path} is a zip archive with a password. Unpack it.")
    return tables[0]
