"""Parquet files."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import pyarrow as pa
import pyarrow.parquet

from dkernel.errors import InputError
from dkernel.readers import limits, words
from dkernel.readers.containers.columnar import BATCH_CELLS, ColumnarTable, batch_rows
from dkernel.readers.containers.sources import Source, partitions
from dkernel.readers.containers.tables import check_distinct

PART_CELLS = 2**23


class _ParquetTable(ColumnarTable):
    """`groups` has the count of rows in each row group."""

    def __init__(self, source: Source, constants: dict[str, str], groups: list[int]) -> None:
        super().__init__(source, partial(_batches, source, constants))
        self._constants, self._groups = constants, groups

    def parts(self, n_columns: int) -> list[range]:
        """See `Table.parts`. They are ranges of row groups."""
        return [] if self.source.size is None else self._group_ranges(n_columns)

    def _read(self, names: list[str], part: range | None) -> Iterator[pa.RecordBatch]:
        parts = self._group_ranges(len(names)) if part is None else [part]
        return _batches(self.source, self._constants, names, BATCH_CELLS, parts)

    def _group_ranges(self, n_columns: int) -> list[range]:
        ranges, first, cells = [], 0, 0
        for stop, rows in enumerate(self._groups, 1):
            cells += rows * n_columns
            if cells >= PART_CELLS or stop == len(self._groups):
                ranges.append(range(first, stop))
                first, cells = stop, 0
        return ranges


def parquet_table(source: Source) -> ColumnarTable:
    """The file's columns, and those that its folders' names stand for."""
    with _opened(source) as file:
        schema = file.schema_arrow
        is_int96 = any(column.physical_type == "INT96" for column in file.schema)
        groups = [file.metadata.row_group(number).num_rows for number in range(file.num_row_groups)]
        limits.check_columns(len(schema))
        limits.check_unpacked(size := 8 * len(schema) * file.metadata.num_rows, size)
    check_distinct(schema.names)
    # Folders for the year or the day only repeat a column of times.
    calendar = sum(words.CALENDAR, words.TIME + words.HOUR) * any(map(pa.types.is_timestamp, schema.types))
    folders = partitions(source.path)
    constants = {key: folders[key] for key in folders if key not in schema.names and not words.only(key, calendar)}
    if is_int96 and not schema.pandas_metadata:  # Spark and Hive write these in UTC, and pandas as they were.
        source = replace(source, clock="UTC")
    return _ParquetTable(source, constants, groups)


@contextmanager
def _opened(source: Source) -> Iterator[pyarrow.parquet.ParquetFile]:
    try:
        with source.seekable() as stream:
            yield pyarrow.parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us")
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"It cannot be read as Parquet ({error}). Export it again.") from None


def _batches(
    source: Source,
    constants: dict[str, str],
    names: list[str] | None,
    most_cells: int,
    parts: Sequence[range | None] = (None,),
) -> Iterator[pa.RecordBatch]:
    with _opened(source) as file:
        own = [name for name in names or file.schema_arrow.names if name not in constants]
        for part in parts:
            for batch in file.iter_batches(batch_rows(most_cells, len(own)), part and list(part), names and own):
                for name, value in constants.items():
                    batch = batch.append_column(name, pa.repeat(value, len(batch)))
                yield batch
