"""A CSV or Parquet file as a table, and its columns by name."""

import csv
from collections import Counter
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from dkernel.errors import InputError, listing, suggest


def read_table(path: Path) -> pd.DataFrame:
    """Every column of the file. CSV cells stay text, so that the id ``007`` does."""
    if not path.is_file():
        raise InputError("There is no such file. Check the path.")
    with path.open("rb") as file:
        head = file.readline(2**24)
    try:
        table = _read_parquet(path) if head.startswith(b"PAR1") else _read_csv(path, head)
    except (pa.ArrowException, UnicodeError, csv.Error) as error:
        raise InputError(f"It cannot be read as Parquet or as CSV in UTF-8 ({error}). Export it again.") from None
    table.columns = [str(name).strip() for name in table.columns]
    if repeated := [name for name, count in Counter(table.columns).items() if count > 1]:
        raise InputError(f"Several columns are called {listing(repeated)}. Give each its own name.")
    if table.empty:
        raise InputError("It has no rows. Check the export.")
    return table


def find_column(table: pd.DataFrame, given: str | None, usual: tuple[str, ...], flag: str) -> str | None:
    """The column that the user named, else the one with the first of the `usual` names."""
    if given is not None:
        if given.strip() not in table.columns:
            raise InputError(f"{flag}: there is no column {given!r}. {suggest(given, table.columns)}")
        return given.strip()
    plain = {name.lower().replace("_", "").replace(" ", ""): name for name in table.columns}
    return next((plain[name] for name in usual if name in plain), None)


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, with NA for empty cells."""
    text = column.convert_dtypes().astype("string").str.strip()
    return text.mask(text == "")


def _read_parquet(path: Path) -> pd.DataFrame:
    table = pd.read_parquet(path)
    has_index = isinstance(table.index, pd.DatetimeIndex) or any(table.index.names)
    return table.reset_index() if has_index else table


def _read_csv(path: Path, head: bytes) -> pd.DataFrame:
    header = head.decode("utf-8-sig")
    delimiter = max(",;\t", key=header.count)
    names = next(csv.reader([header], delimiter=delimiter), [])
    return pyarrow.csv.read_csv(
        path,
        pyarrow.csv.ReadOptions(block_size=2**24),
        pyarrow.csv.ParseOptions(delimiter=delimiter),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    ).to_pandas()
