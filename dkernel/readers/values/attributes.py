"""Tables of meter attributes."""

from collections.abc import Iterator

import pandas as pd
import pyarrow as pa

from dkernel.errors import InputError, listing
from dkernel.readers import cells, words
from dkernel.readers.containers import text
from dkernel.readers.containers.formats import open_tables
from dkernel.readers.containers.header import Header
from dkernel.readers.containers.sources import Source
from dkernel.readers.containers.tables import Table, as_text, check_distinct
from dkernel.readers.options import ReadOptions


def attribute_tables(source: Source, options: ReadOptions) -> Iterator[Table]:
    """As `open_tables`, for a table that has no times."""
    return open_tables(_with_index(source), options, _find_header)


def read_attributes(table: Table, options: ReadOptions) -> tuple[pd.DataFrame, list[str]]:
    """Text attributes indexed by meter id, and notes for the user."""
    meter = _id_column(table, options)
    left_out = [meter, *table.find_all(options.ignore_column, "--ignore-column")]
    columns = [column for column, name in enumerate(table.names) if name and column not in left_out]
    if not columns:
        raise InputError(
            f"It has only the column {table.title(meter)!r}. Add one for each attribute, such as a tariff."
        )
    check_distinct(table.names[column] for column in columns)
    clean = cells.label if table.separator else str.strip
    found: dict[int, list[str | None]] = {column: [] for column in (meter, *columns)}
    for read in table.blocks(list(found)):
        for column, array in read().items():
            found.get(column, []).extend(clean(cell) or None for cell in as_text(array).to_pylist())
    frame = pd.DataFrame(found, dtype=object).dropna(how="all").drop_duplicates()
    if frame[meter].isna().any():
        row = frame.index[frame[meter].isna()][0] + 1
        raise InputError(f"Data row {row} has no id in {table.title(meter)!r}. Fill it in or remove the row.")
    if text.LEGACY_NOTE in table.notes and any(map(text.looks_garbled, frame.stack().dropna())):
        raise InputError("It is neither UTF-8 nor Windows-1252. Give its code page with --encoding, such as cp1251.")
    frame = frame.set_index(meter).rename(columns=table.title).rename_axis(None)
    if (twice := frame.index[frame.index.duplicated()]).size:
        raise InputError(f"It gives different attributes for {listing(twice.unique())}. Keep one row a meter.")
    summary = f"{len(frame):,} meters in {table.title(meter)!r}, with the attributes {listing(frame.columns, 20)}"
    return frame.set_axis(frame.index.astype(object)), [*table.notes, summary]


def _with_index(source: Source) -> Source:
    """Parquet with the index that pandas saved as its first column, which a range of ids is not stored as."""
    if source.start(4) != b"PAR1":
        return source
    try:
        with source.seekable() as stream:
            frame = pd.read_parquet(stream)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"It cannot be read as Parquet ({error}). Export it again.") from None
    has_ids = any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    return source.holding((frame.reset_index() if has_ids else frame).rename(columns=str).to_parquet(index=False))


def _id_column(table: Table, options: ReadOptions) -> int:
    """The column that is plainly named as the ids; else the first. A "region" is an attribute."""
    if options.meter_column is not None:
        return table.find(options.meter_column, "--meter-column")
    surest = words.METER.index("variable")
    ranks = {i: rank for i, name in enumerate(table.names) if (rank := words.meter_rank(name)) is not None}
    return min((i for i in ranks if ranks[i] <= surest), key=ranks.__getitem__, default=0)


def _find_header(rows: list[list[str]]) -> Header:
    """The first row that is as full as the fullest; titles and account lines are shorter."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows[:50]]
    start = filled.index(max(filled)) if filled else 0
    start -= start > 0 and filled[start - 1] == filled[start] - 1 > 0 and not rows[start - 1][0].strip()
    return Header([cells.label(cell) for row in rows[start : start + 1] for cell in row], [], rows[:start], start + 1)
