"""The formats that are zip archives: .npz and .xlsx."""

import io
import zlib
from tokenize import TokenError
from typing import IO
from xml.parsers.expat import ExpatError
from zipfile import ZIP_DEFLATED, ZIP_STORED, BadZipFile, ZipFile

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.npz import read_npz
from edgeopt.data.formats.xlsx import read_xlsx
from edgeopt.data.source import Source
from edgeopt.data.stream.compression import check_unpacked
from edgeopt.data.table.sheet import Sheet
from edgeopt.errors import InputError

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


def read_archive(source: Source, stream: IO[bytes], options: ReadOptions) -> Sheet:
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
    except _DAMAGE:
        raise InputError(
            f"{source.path} is a damaged or incomplete .xlsx, .npz or zip file. Save or copy it again."
        ) from None
    raise InputError(
        f"{source.path} is a zip archive, but neither .xlsx nor .npz. Unpack it, or save it as CSV or .xlsx."
    )
