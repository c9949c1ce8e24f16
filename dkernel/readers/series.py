"""Long and wide tables of loads or covariates, and tables of meter attributes."""

from pathlib import Path

import numpy as np
import pandas as pd

from dkernel.errors import InputError, listing
from dkernel.readers.options import Readings, ReadOptions
from dkernel.readers.tables import as_text, find_column, read_table
from dkernel.readers.times import parse_times, to_utc

_TIME_NAMES = ("time", "timestamp", "datetime", "ds", "date")
_METER_NAMES = ("meter", "meterid", "uniqueid", "id", "variable", "name")
_VALUE_NAMES = ("load", "value", "kwh", "y")
_NO_VALUE = ("na", "nan", "n/a", "null", "none")


def read_series(path: Path, options: ReadOptions, default_timezone: str) -> Readings:
    """The series in a file, sorted by series and time, with each stamp once and as it was written."""
    table = read_table(path)
    time = find_column(table, options.time_column, _TIME_NAMES, "--time-column") or table.columns[0]
    meter = find_column(table, options.meter_column, _METER_NAMES, "--meter-column")
    codes, stamps = parse_times(table[time], options.dayfirst)
    others = table.drop(columns=[time, meter] if meter else time)
    notes: list[str] = []
    if meter is None:
        chosen = find_column(others, options.value_column, (), "--value-column")
        names, values = _wide(others[[chosen]] if chosen else others, notes)
        series, codes = np.repeat(np.arange(len(names)), len(table)), np.tile(codes, len(names))
        notes.insert(0, f"wide table: time in {time!r}, a series in each of {len(names):,} columns")
    else:
        value = _value_column(others, options.value_column)
        series, distinct = pd.factorize(_ids(table[meter]))
        names, values = distinct.tolist(), _numbers(table[value])
        notes.append(f"long table: time in {time!r}, series in {meter!r}, value in {value!r}")

    timezone = options.timezone or default_timezone
    if stamps.tz is None:
        notes.append(f"times have no offset and were read as {timezone}")
    seconds = to_utc(codes, stamps, series, timezone)
    if (skipped := np.isnan(seconds) & ~np.isnan(values)).any():
        raise InputError(
            f"{stamps[codes[skipped.argmax()]]} does not exist in {timezone}, whose clocks skip it. "
            "If the file keeps one offset all year, give that zone to --timezone, such as UTC or Etc/GMT-1."
        )
    readings = Readings(names, series, seconds, values, timezone=getattr(stamps.tz, "key", None), notes=notes)
    readings.keep(np.lexsort((seconds, series)))
    readings.step = _usual_step(readings)
    readings.keep(~np.isnan(readings.values))
    if not len(readings.values):
        raise InputError("It has no values. Check the export, or name the column with --value-column.")
    readings.seconds = readings.seconds.astype(np.int64)
    _drop_repeats(readings)
    return readings


def read_attributes(path: Path, options: ReadOptions) -> pd.DataFrame:
    """Text attributes, indexed by meter id."""
    table = read_table(path)
    meter = find_column(table, options.meter_column, _METER_NAMES, "--meter-column") or table.columns[0]
    if table.shape[1] < 2:
        raise InputError(f"It has only the column {meter!r}. Add a column for each attribute, such as a tariff.")
    attributes = table.apply(as_text).assign(**{meter: _ids(table[meter])}).drop_duplicates().set_index(meter)
    if (repeated := attributes.index[attributes.index.duplicated()]).size:
        raise InputError(f"It gives different attributes for {listing(repeated.unique())}. Keep one row a meter.")
    return attributes.set_axis(attributes.index.astype(object))


def _ids(column: pd.Series) -> pd.Series:
    ids = as_text(column)
    if ids.isna().any():
        raise InputError(f"Row {ids.isna().argmax() + 1} has no id in {column.name!r}. Fill it in or remove the row.")
    return ids


def _value_column(table: pd.DataFrame, given: str | None) -> str:
    value = find_column(table, given, _VALUE_NAMES, "--value-column")
    if value is None and table.shape[1] != 1:
        raise InputError(f"The value may be in any of {listing(table.columns)}. Name it with --value-column.")
    return value or table.columns[0]


def _wide(table: pd.DataFrame, notes: list[str]) -> tuple[list[str], np.ndarray]:
    """The numeric columns, end to end. A column of text may be an id that we failed to recognise."""
    text = [name for name in table if _is_text(table[name])]
    if text:
        notes.append(f"ignored the text in {listing(text)}")
    names = [name for name in table if name not in text]
    return names, np.concatenate([np.empty(0), *(_numbers(table[name]) for name in names)])


def _is_text(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return False
    cells = _cells(column).dropna().head(1000)
    return len(cells) > 0 and not cells.str.match(r"[-+]?[.,]?\d").any()


def _cells(column: pd.Series) -> pd.Series:
    text = as_text(column)
    return text.mask(text.str.lower().isin(_NO_VALUE))


def _numbers(column: pd.Series) -> np.ndarray:
    cells = column if pd.api.types.is_numeric_dtype(column) else _cells(column)
    try:
        values = cells.astype("float64[pyarrow]").to_numpy(np.float64, na_value=np.nan)
        bad = np.isinf(values)
    except ValueError:
        bad = (pd.to_numeric(cells, errors="coerce").isna() & cells.notna()).to_numpy()
    else:
        if not bad.any():
            return values
    raise InputError(
        f"{str(cells.iloc[bad.argmax()])!r} in row {bad.argmax() + 1} of column {column.name!r} is not a "
        "finite number. Correct it, or leave the cell empty."
    )


def _usual_step(readings: Readings) -> int | None:
    gaps = np.diff(readings.seconds)[np.diff(readings.series) == 0]
    sizes, counts = np.unique(gaps[gaps > 0], return_counts=True)
    return int(sizes[counts.argmax()]) if len(sizes) else None


def _drop_repeats(readings: Readings) -> None:
    repeat = (np.diff(readings.series) == 0) & (np.diff(readings.seconds) == 0)
    if (conflict := repeat & (np.diff(readings.values) != 0)).any():
        row = conflict.argmax()
        when = pd.Timestamp(readings.seconds[row], unit="s", tz="UTC").isoformat()
        raise InputError(
            f"{readings.names[readings.series[row]]!r} has two values at {when}, and {conflict.sum():,} stamps "
            "conflict in all. If the times are local, give --timezone; if the file holds several meters, give "
            "--meter-column; otherwise remove the wrong rows."
        )
    if repeat.any():
        readings.notes.append(f"collapsed {repeat.sum():,} identical repeated rows")
        readings.keep(np.append(True, ~repeat))
