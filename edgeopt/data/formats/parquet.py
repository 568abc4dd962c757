"""Parquet, through pyarrow, which is an extra."""

from collections.abc import Iterator
from typing import IO, Any

from numpy.typing import NDArray

from edgeopt.data.dataset import ReadOptions
from edgeopt.data.formats.columns import Chunk, read_columns
from edgeopt.data.readings import Readings
from edgeopt.data.source import Source
from edgeopt.data.stream.compression import check_unpacked
from edgeopt.data.table.sheet import Sheet, check_width, chunk_rows
from edgeopt.errors import InputError


def read_parquet(source: Source, stream: IO[bytes], options: ReadOptions) -> Sheet | Readings:
    try:
        import pyarrow as pa
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{source.path} is a Parquet file, which needs pyarrow. "
            "Run pip install 'edgeopt[parquet]', or save it as CSV."
        ) from None
    source.unit = "row"
    try:
        packed_bytes = stream.seek(0, 2)
        file = parquet.ParquetFile(stream)
        names = _flat(file.schema_arrow.empty_table()).column_names
        check_width(source.path, len(names))
        # A column of one value packs to nothing, so each cell counts as a byte.
        check_unpacked(source.path, packed_bytes, file.metadata.num_rows * len(names))
        aside = {name: "is pandas' index" for name in names if name.startswith("__index_level_")}
        return read_columns(source, names, _chunks(file, 4 * chunk_rows(len(names))), options, aside)
    except (pa.ArrowException, OSError, ValueError, OverflowError):
        raise InputError(
            f"{source.path} is a damaged or incomplete Parquet file. Save or copy it again."
        ) from None


def _flat(table: Any) -> Any:
    while (flatter := table.flatten()).column_names != table.column_names:
        table = flatter
    return table


def _chunks(file: Any, rows: int) -> Iterator[Chunk]:
    import pyarrow as pa

    for batch in file.iter_batches(rows, use_threads=False):
        if batch.num_rows:
            yield [_values(column) for column in _flat(pa.Table.from_batches([batch])).columns]


def _values(column: Any) -> NDArray[Any] | list[Any]:
    import pyarrow as pa

    kind = column.type
    if pa.types.is_timestamp(kind):  # with a zone, the stored time is UTC's
        texts = column.cast(pa.timestamp(kind.unit)).cast(pa.string()).to_pylist()
        return [text and text + ("Z" if kind.tz else "") for text in texts]
    if pa.types.is_floating(kind) or (pa.types.is_integer(kind) and not column.null_count):
        return column.to_numpy()
    return column.to_pylist()
