"""`dkernel export`: a store's loads as a long table, or all of it as plain Zarr."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path

import numpy as np
import pyarrow as pa

from dkernel.engine.tables import table_path, text_column, time_column, write_tables
from dkernel.errors import InputError
from dkernel.store.manifest import CHUNK_METERS
from dkernel.store.plain import write_plain
from dkernel.store.reader import Store


def export(store: str | PathLike[str], output: str | PathLike[str]) -> int:
    """Write every reading, and return their count.

    A .parquet or .csv file gets ``meter, time, load``. A .zarr folder gets a dataset by the CF conventions, with the
    covariates and the meters' attributes.
    """
    if (suffix := Path(output).suffix.lower()) == ".zarr":
        return write_plain(Store(store), Path(output).absolute())
    if suffix not in (".parquet", ".csv"):
        raise InputError(f"--output must be a file that ends in .parquet or .csv, or a .zarr; got {str(output)!r}.")
    target, source = table_path(output), Store(store)
    return write_tables(target, _tables(source), source.grid.timezone)


def _tables(store: Store) -> Iterator[pa.Table]:
    for loads in store.slices(CHUNK_METERS):
        values = loads.read(store.first, store.stop)
        rows, positions = np.nonzero(~np.isnan(values))
        meter, time = text_column(store.ids(loads), rows), time_column(store.grid, store.first + positions)
        yield pa.table({"meter": meter, "time": time, "load": values[rows, positions]})
