"""Data frames of pandas, Polars, Dask and Arrow. The last three are known by what they offer, and never imported."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from dkernel.errors import InputError
from dkernel.readers.containers.columnar import ColumnarTable, batch_rows
from dkernel.readers.containers.sources import Source
from dkernel.readers.containers.tables import check_distinct


def library(data: object) -> str | None:
    """The name of the package that `data` is a frame or a dataset of."""
    packages = {kind.__module__.partition(".")[0].removesuffix("_expr") for kind in type(data).__mro__}
    is_table = any(hasattr(type(data), name) for name in ("columns", "dims", "to_frame"))
    found = packages & {"pandas", "polars", "dask", "pyarrow", "xarray"}
    return found.pop() if found and is_table and not isinstance(data, pd.Index) else None


def frame_table(source: Source) -> ColumnarTable:
    """The frame in `source`. A Dask frame is computed one partition at a time."""
    frame = source.data
    if library(frame) == "dask":
        table = ColumnarTable(source, partial(_partitions, frame))
        table.is_columnar = False  # Or each partition would be computed again for each strip of columns.
        return table
    return ColumnarTable(source, partial(_batches, as_arrow(frame)))


def _partitions(frame: Any, names: list[str] | None, most_cells: int) -> Iterator[pa.RecordBatch]:
    for partition in frame.to_delayed():
        if len(rows := partition.compute()):
            yield from _batches(as_arrow(rows), names, most_cells)


def _batches(table: pa.Table, names: list[str] | None, most_cells: int) -> Iterator[pa.RecordBatch]:
    chosen = table if names is None else table.select(names)
    yield from chosen.to_batches(batch_rows(most_cells, chosen.num_columns))


def as_arrow(frame: Any) -> pa.Table:
    """A frame that is in memory, with a pandas index as its first columns."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("load" if frame.name is None else frame.name)
    if isinstance(frame, pd.DataFrame):
        return _from_pandas(frame)
    if library(frame) == "polars":
        if not hasattr(frame, "lazy"):
            raise InputError("A Polars series has no times. Give a frame with a column of them.")
        return frame.lazy().collect().to_arrow()
    return pa.table(frame)


def _from_pandas(frame: pd.DataFrame) -> pa.Table:
    """With the index as the first columns, unless it only numbers the rows or repeats a column."""
    headings = _headings(frame.columns)
    check_distinct(headings)
    columns = {}
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        if str(name) not in headings and (name is not None or not pd.api.types.is_integer_dtype(labels)):
            columns[f"__index_level_{level}__" if name is None else str(name)] = _array(labels)
    return pa.table(columns | {name: _array(column) for name, (_, column) in zip(headings, frame.items(), strict=True)})


def _headings(columns: pd.Index) -> list[str]:
    """`pivot` and `unstack` leave a level above the meters that is the same for all."""
    if not isinstance(columns, pd.MultiIndex):
        return [str(name) for name in columns]
    levels = [level for level in range(columns.nlevels) if len({*columns.get_level_values(level)} - {""}) > 1]
    kept = levels or [columns.nlevels - 1]
    return [":".join(filter(None, (str(name[level]) for level in kept))) or str(name[0]) for name in columns]


def _array(column: pd.Series | pd.Index) -> pa.Array:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = pd.PeriodIndex(column).to_timestamp()
    elif isinstance(column.dtype, pd.SparseDtype):
        column = pd.Series(column.to_numpy())
    # Arrow would bring objects of several offsets to the first one's, and take those without one for UTC.
    if column.dtype != object or pd.api.types.infer_dtype(column) in ("string", "floating", "integer", "boolean"):
        return pa.array(column, from_pandas=True)
    return pa.array([None if missing else str(cell) for cell, missing in zip(column, pd.isna(column), strict=True)])
