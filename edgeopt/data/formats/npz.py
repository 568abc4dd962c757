"""NumPy's .npz: an array for each column, or a matrix beside them. Nothing is unpickled."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any
from zipfile import ZipFile

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.source import Source
from edgeopt.data.table.sheet import Sheet, check_width, chunk_rows
from edgeopt.data.table.typed import add_arrays, as_cell
from edgeopt.errors import InputError

_NAME_LISTS = ("feature_names", "features", "columns", "names", "header")


@dataclass(frozen=True)
class _Member:
    name: str
    stream: IO[bytes]
    shape: tuple[int, ...]
    by_column: bool
    dtype: np.dtype[Any]

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:])

    def read(self, count: int) -> NDArray[Any]:
        return np.frombuffer(self.stream.read(count * self.dtype.itemsize), self.dtype, count)

    def chunks(self, step: int) -> Iterator[list[NDArray[Any]]]:
        """Yield the columns, `step` rows at a time."""
        count = self.shape[0]
        whole = self.read(count * self.width).reshape(self.width, count) if self.by_column else None
        for start in range(0, count, step):
            if whole is None:
                block = self.read(min(step, count - start) * self.width).reshape(-1, self.width).T
            else:
                block = whole[:, start : start + step]
            yield [block[0][field] for field in self.dtype.names] if self.dtype.names else list(block)


def read_npz(source: Source, archive: ZipFile, options: ReadOptions) -> Sheet:
    source.unit = "row"
    members = [_open(archive, name) for name in archive.namelist() if name.endswith(".npy")]
    if {"indptr", "indices", "format"} <= {member.name for member in members}:
        raise InputError(f"{source.path} holds a sparse matrix from SciPy. Save it in LIBSVM format.")
    for member in members:
        if member.dtype.hasobject:
            raise InputError(
                f'{source.path}: "{member.name}" holds Python objects, which could run code when loaded. '
                "Save it again after astype(float) or astype(str)."
            )
    lists = [
        m for m in members if m.name.lower() in _NAME_LISTS and m.dtype.kind in "US" and len(m.shape) == 1
    ]
    tabular = [member for member in members if member not in lists and _is_tabular(member)]
    if not tabular:
        raise InputError(f"{source.path} has no array with a value for each row. Save X and y in it.")
    count = _row_count(tabular, options)
    used = [member for member in tabular if member.shape[0] == count]
    check_width(source.path, sum(member.width for member in used))
    sheet = Sheet(source, options, [name for member in used for name in _names(source, member, used, lists)])
    sheet.aside = {m.name: f"has the shape {m.shape}" for m in members if m not in used and m not in lists}
    step = 4 * chunk_rows(len(sheet.columns))
    for parts in zip(*(member.chunks(step) for member in used), strict=True):
        add_arrays(
            sheet, options, (column for part in parts for column in part), len(parts[0][0]), sheet.size
        )
    return sheet


def _open(archive: ZipFile, name: str) -> _Member:
    stream = archive.open(name)
    header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    member = _Member(name.removesuffix(".npy"), stream, *header(stream))
    size = math.prod(member.shape) * member.dtype.itemsize
    if not member.dtype.hasobject and (
        min(member.shape, default=0) < 0 or size > archive.getinfo(name).file_size
    ):
        raise ValueError("its shape promises more than it holds")
    return member


def _is_tabular(member: _Member) -> bool:
    dtype = member.dtype
    if dtype.names:
        return len(member.shape) == 1 and all(dtype[field].kind in "biufUSMm" for field in dtype.names)
    return (
        len(member.shape) in (1, 2) and member.width > 0 and dtype.kind in "biufUSMm" and dtype.itemsize > 0
    )


def _row_count(members: list[_Member], options: ReadOptions) -> int:
    """Return the number of rows: the target's length, or else that of the arrays that hold the most values."""
    sizes: Counter[int] = Counter()
    for member in members:
        if member.name.casefold() == (options.target or "").casefold():
            return member.shape[0]
        sizes[member.shape[0]] += member.shape[0] * member.width
    return sizes.most_common(1)[0][0]


def _names(source: Source, member: _Member, used: list[_Member], lists: list[_Member]) -> list[str]:
    if member.dtype.names:
        return list(member.dtype.names)
    matrices = [other for other in used if other.width > 1] or [
        m for m in used if m.name in ("X", "x") and len(m.shape) == 2
    ]
    if member not in matrices:
        return [member.name]
    if len(matrices) > 1:
        return [f"{member.name}.{column}" for column in range(member.width)]
    if not lists:
        return [str(column + 1) for column in range(member.width)]
    if lists[0].shape != (member.width,):
        raise InputError(
            f'{source.path}: "{lists[0].name}" has {lists[0].shape[0]} names, and "{member.name}" has '
            f"{member.width} columns. Give a name for each."
        )
    return [as_cell(name, None) for name in lists[0].read(member.width).tolist()]
