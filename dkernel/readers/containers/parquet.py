"""Parquet files."""

import re
from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.parquet

from dkernel.errors import InputError
from dkernel.readers import limits
from dkernel.readers.containers.sources import Source
from dkernel.readers.containers.tables import SAMPLE_CELLS, Block, NoTable, Table, as_text, check_distinct

_BATCH_CELLS = 2**21


class ParquetTable(Table):
    """A Parquet file."""

    is_columnar = True

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        batch = next(self._batches(None, SAMPLE_CELLS), None)
        if batch is None or not len(batch):
            raise NoTable("It has no rows. Check the export.")
        self._fields = batch.schema.names
        self.names = [re.sub(r"^__index_level_\d+__$", "", name).strip() for name in self._fields]
        self.units = [""] * len(self.names)
        self.sample = [[cell.strip() for cell in as_text(column[:1000]).to_pylist()] for column in batch.columns]
        zones = {column: getattr(field.type, "tz", None) for column, field in enumerate(batch.schema)}
        self.zones = {column: zone for column, zone in zones.items() if zone and zone[0].isalpha()}

    def blocks(self, labels: Sequence[int], values: Sequence[int] = (), mark: str | None = None) -> Iterator[Block]:
        """See `Table.blocks`."""
        columns = list(dict.fromkeys([*labels, *values]))
        for batch in self._batches([self._fields[column] for column in columns], _BATCH_CELLS):
            arrays = {column: batch[self._fields[column]] for column in columns}
            # A categorical column may list categories that no row has.
            plain = {i: array.dictionary_decode() for i, array in arrays.items() if pa.types.is_dictionary(array.type)}
            yield (arrays | plain).copy

    def _batches(self, names: list[str] | None, most_cells: int) -> Iterator[pa.RecordBatch]:
        try:
            with self.source.seekable() as stream:
                file = pyarrow.parquet.ParquetFile(stream)
                fields = file.schema_arrow.names
                limits.check_columns(len(fields))
                limits.check_unpacked(size := 8 * len(fields) * file.metadata.num_rows, size)
                check_distinct(fields)
                yield from file.iter_batches(max(20, most_cells // max(len(names or fields), 8)), columns=names)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"It cannot be read as Parquet ({error}). Export it again.") from None
