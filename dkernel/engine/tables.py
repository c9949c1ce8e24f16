"""Result tables, streamed to Parquet or CSV and published whole."""

import shutil
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from dkernel.errors import InputError, listing
from dkernel.forecasting.blocks import Block
from dkernel.forecasting.forecast_series import BY_MODEL, MODEL, SOURCES
from dkernel.readers.cells import FORMULA
from dkernel.store.files.arrays import Damaged
from dkernel.store.files.atomic import draft
from dkernel.timegrid import Grid

_ROWS_AT_A_TIME = 250_000


def table_path(path: str | PathLike[str]) -> Path:
    """`path`, checked before any work is done for it."""
    target = Path(path).absolute()
    if target.suffix.lower() not in (".parquet", ".csv") or target.is_dir():
        raise InputError(f"--output must be a file that ends in .parquet or .csv, got {str(path)!r}.")
    return target


def write_tables(target: Path, tables: Iterable[pa.Table], timezone: str) -> int:
    """Write tables of one schema end to end, and return the count of rows.

    Times stay UTC in Parquet, and become ISO 8601 with the offset of `timezone` in CSV.
    """
    is_csv, rows, writer = target.suffix.lower() == ".csv", 0, None
    with draft(target) as path:
        try:
            for table in tables:
                table = _for_csv(table, timezone) if is_csv else table
                if writer is None:
                    writer = (pyarrow.csv.CSVWriter if is_csv else _parquet_writer)(path, table.schema)
                writer.write_table(table)
                rows += len(table)
        finally:
            if writer is not None:
                writer.close()
    return rows


def read_table(path: Path) -> pd.DataFrame:
    """A table that `write_tables` wrote, with ids as text and times in UTC."""
    if path.suffix.lower() == ".parquet":
        return pd.read_parquet(path)
    table = pd.read_csv(path, dtype={"meter": str}, keep_default_na=False, na_values=[""])
    if "meter" in table:
        table["meter"] = table["meter"].map(lambda text: text[1:] if text[0] == "'" and FORMULA.match(text) else text)
    times = {name: pd.to_datetime(table[name], utc=True) for name in ("origin", "time") if name in table}
    return table.assign(**times)


def pieces(path: Path, columns: list[str] | None = None, required: Sequence[str] = ()) -> Iterator[pd.DataFrame]:
    """A Parquet table, some rows at a time. It counts as damaged if it lacks a `required` column, or then any row."""
    is_empty = True
    for table in _stream(path, columns):
        if missing := set(required).difference(table.column_names):
            raise Damaged(path, f"it has no column {listing(sorted(missing))}")
        is_empty = False
        yield table.to_pandas()
    if required and is_empty:
        raise Damaged(path, "it has no rows")


def check_table(path: Path) -> None:
    """Read a forecast or its scores to the end, which raises if it is damaged."""
    for _ in pieces(path, required=("meter", "origin")):
        pass


def copy_table(source: Path, target: Path, timezone: str) -> None:
    """Write the Parquet table `source` again, in the format of `target`."""
    if target.suffix.lower() == ".csv":
        write_tables(target, _stream(source), timezone)
        return
    with draft(target) as path:
        shutil.copyfile(source, path)


def forecast_table(block: Block, grid: Grid, kind: str, tally: Counter[str]) -> pa.Table:
    """A block as ``meter, origin, time, forecast``, any quantiles, ``source``, then any ``actual``.

    `tally` gains, for each source, the count of meters that have a row from it.
    """
    count, labels = len(block.names), [kind if source == MODEL else source for source in SOURCES]
    source = block.source + len(labels) * (block.is_imputed & np.isin(block.source, [BY_MODEL, SOURCES.index("sum")]))
    labels += [f"{label}:imputed" for label in labels]
    if not block.is_groups:
        tally.update({labels[i]: int((source == i).any(axis=1).sum()) for i in np.unique(source)})
    columns = dict(block.columns)
    if "stand_ins" in block.scored:
        columns["actual"] = np.where(block.scored["stand_ins"] == 0, columns["actual"], np.nan)
    numbers = {name: pa.array(values.ravel(), from_pandas=True) for name, values in columns.items()}
    last = {"actual": numbers.pop("actual")} if "actual" in numbers else {}
    return pa.table(
        {
            "meter": text_column(block.names, np.repeat(np.arange(count), len(block.time))),
            "origin": time_column(grid, np.tile(block.origin, count)),
            "time": time_column(grid, np.tile(block.time, count)),
            **numbers,
            "source": text_column(labels, source.ravel()),
            **last,
        }
    )


def text_column(labels: Sequence[str], indices: np.ndarray) -> pa.Array:
    """``labels[indices]``."""
    return pa.array(labels, pa.string()).take(indices)


def time_column(grid: Grid, ticks: np.ndarray) -> pa.Array:
    """The starts of these intervals."""
    return pa.array(grid.seconds(ticks) * 1_000_000, pa.timestamp("us", "UTC"))


def _parquet_writer(path: Path, schema: pa.Schema) -> pyarrow.parquet.ParquetWriter:
    """Forecasts do not repeat, and a dictionary of them would only cost time."""
    repeating = [field.name for field in schema if not pa.types.is_floating(field.type) or field.name == "actual"]
    return pyarrow.parquet.ParquetWriter(path, schema, use_dictionary=repeating, write_page_checksum=True)


def _stream(path: Path, columns: list[str] | None = None) -> Iterator[pa.Table]:
    try:
        with pyarrow.parquet.ParquetFile(path, page_checksum_verification=True) as file:
            yield from map(pa.table, file.iter_batches(_ROWS_AT_A_TIME, columns=columns))
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        if getattr(error, "errno", None) or isinstance(error, MemoryError):  # Arrow's own OSErrors have no number.
            raise
        raise Damaged(path, str(error).strip()) from None


def _for_csv(table: pa.Table, timezone: str) -> pa.Table:
    """Times as text, and an apostrophe before any text that a spreadsheet would run as a formula."""
    for position, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            field = field.with_type(field.type.value_type)
            table = table.set_column(position, field, table[position].cast(field.type))
        is_time = pa.types.is_timestamp(field.type)
        if is_time or pa.types.is_string(field.type) or pa.types.is_large_string(field.type):
            column = table[position].combine_chunks().dictionary_encode()
            if is_time:
                labels = [t.isoformat() for t in pd.DatetimeIndex(column.dictionary.to_pandas()).tz_convert(timezone)]
            else:
                labels = [_defused(text) for text in column.dictionary.to_pylist()]
            table = table.set_column(position, field.name, text_column(labels, column.indices))
    return table.rename_columns([_defused(name) for name in table.column_names])


def _defused(text: str) -> str:
    return "'" * bool(FORMULA.match(text)) + text
