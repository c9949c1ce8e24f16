"""Tables that come as typed columns: Parquet files, data frames and datasets."""

import re
from collections.abc import Callable, Iterator, Sequence

import pyarrow as pa

from dkernel.readers import limits
from dkernel.readers.containers.sources import Source
from dkernel.readers.containers.tables import SAMPLE_CELLS, Block, NoTable, Table, as_text, check_distinct

Batches = Callable[[list[str] | None, int], Iterator[pa.RecordBatch]]
"""Reads the named columns, or all, about so many cells at a time."""

BATCH_CELLS = 2**21


class ColumnarTable(Table):
    """A table that is read as Arrow batches."""

    is_columnar = True

    def __init__(self, source: Source, batches: Batches) -> None:
        super().__init__(source)
        self._batches = batches
        batch = next(filter(len, batches(None, SAMPLE_CELLS)), None)
        if batch is None:
            raise NoTable("It has no rows. Check the export.")
        self._fields = batch.schema.names
        limits.check_columns(len(self._fields))
        check_distinct(self._fields)
        self.names = [re.sub(r"^__index_level_\d+__$", "", name).strip() for name in self._fields]
        self.units = [(field.metadata or {}).get(b"units", b"").decode(errors="replace") for field in batch.schema]
        self.sample = [[cell.strip() for cell in as_text(column[:1000]).to_pylist()] for column in batch.columns]
        zones = {column: getattr(field.type, "tz", None) for column, field in enumerate(batch.schema)}
        self.zones = {column: zone for column, zone in zones.items() if zone and zone[0].isalpha()}

    def blocks(
        self, labels: Sequence[int], values: Sequence[int] = (), mark: str | None = None, part: range | None = None
    ) -> Iterator[Block]:
        """See `Table.blocks`."""
        columns = list(dict.fromkeys([*labels, *values]))
        for batch in filter(len, self._read([self._fields[column] for column in columns], part)):
            yield {column: _plain(batch[self._fields[column]]) for column in columns}.copy

    def _read(self, names: list[str], part: range | None) -> Iterator[pa.RecordBatch]:
        return self._batches(names, BATCH_CELLS)


def batch_rows(most_cells: int, columns: int) -> int:
    """The rows of a batch."""
    return max(20, most_cells // max(columns, 8))


def _plain(array: pa.Array) -> pa.Array:
    """A categorical column may list categories that no row has, and few of Arrow's functions take views of text."""
    if pa.types.is_dictionary(array.type):
        array = _plain(array.dictionary).take(array.indices)
    return array.cast(pa.string()) if pa.types.is_string_view(array.type) else array
