"""`dkernel export`: a store's loads as a long table."""

from collections.abc import Iterator
from os import PathLike

import numpy as np
import pyarrow as pa

from dkernel.engine.tables import table_path, text_column, time_column, write_tables
from dkernel.store.manifest import CHUNK_METERS
from dkernel.store.reader import Store


def export(store: str | PathLike[str], output: str | PathLike[str]) -> int:
    """Write every reading as ``meter, time, load`` to a .parquet or .csv file; return their count."""
    target, source = table_path(output), Store(store)
    return write_tables(target, _tables(source), source.grid.timezone)


def _tables(store: Store) -> Iterator[pa.Table]:
    for loads in store.slices(CHUNK_METERS):
        values = loads.read(store.first, store.stop)
        rows, positions = np.nonzero(~np.isnan(values))
        meter, time = text_column(store.ids(loads), rows), time_column(store.grid, store.first + positions)
        yield pa.table({"meter": meter, "time": time, "load": values[rows, positions]})
