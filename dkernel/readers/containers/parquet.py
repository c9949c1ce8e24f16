"""Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet

from dkernel.errors import InputError
from dkernel.readers import limits, words
from dkernel.readers.containers.columnar import ColumnarTable, batch_rows
from dkernel.readers.containers.sources import Source, partitions
from dkernel.readers.containers.tables import check_distinct


def parquet_table(source: Source) -> ColumnarTable:
    """The file's columns, and those that its folders' names stand for."""
    with _opened(source) as file:
        schema = file.schema_arrow
        is_int96 = any(column.physical_type == "INT96" for column in file.schema)
        limits.check_columns(len(schema))
        limits.check_unpacked(size := 8 * len(schema) * file.metadata.num_rows, size)
    check_distinct(schema.names)
    # Folders for the year or the day only repeat a column of times.
    calendar = sum(words.CALENDAR, words.TIME + words.HOUR) * any(map(pa.types.is_timestamp, schema.types))
    folders = partitions(source.path)
    constants = {key: folders[key] for key in folders if key not in schema.names and not words.only(key, calendar)}
    if is_int96 and not schema.pandas_metadata:  # Spark and Hive write these in UTC, and pandas as they were.
        source = replace(source, clock="UTC")
    return ColumnarTable(source, partial(_batches, source, constants))


@contextmanager
def _opened(source: Source) -> Iterator[pyarrow.parquet.ParquetFile]:
    try:
        with source.seekable() as stream:
            yield pyarrow.parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us")
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"It cannot be read as Parquet ({error}). Export it again.") from None


def _batches(
    source: Source, constants: dict[str, str], names: list[str] | None, most_cells: int
) -> Iterator[pa.RecordBatch]:
    with _opened(source) as file:
        own = [name for name in names or file.schema_arrow.names if name not in constants]
        for batch in file.iter_batches(batch_rows(most_cells, len(own)), columns=names and own):
            for name, value in constants.items():
                batch = batch.append_column(name, pa.repeat(value, len(batch)))
            yield batch
