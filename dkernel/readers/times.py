"""A column of time stamps as seconds since 1970 UTC."""

import numpy as np
import pandas as pd

from dkernel.errors import InputError

_OFFSET = r":\d\d(?:\.\d+)?\s*(?:Z|[+-]\d\d(?::?\d\d)?)$"
_YEAR_LAST = r"^(\d{1,2})[./-](\d{1,2})[./-](\d{4})"
_YEARS = (1900, 2200)


def parse_times(column: pd.Series, dayfirst: bool | None) -> tuple[np.ndarray, pd.DatetimeIndex]:
    """Each row's index into the distinct stamps, and those stamps: aware if the file gives a zone."""
    codes, distinct = pd.factorize(column)
    if codes.min() < 0:
        raise InputError(f"Row {codes.argmin() + 1} has no time in {column.name!r}. Fill it in or remove the row.")
    is_time = pd.api.types.is_datetime64_any_dtype(distinct)
    stamps = pd.DatetimeIndex(distinct) if is_time else _parse_text(distinct.astype(str).str.strip(), dayfirst)
    if (bad := stamps.isna() | (stamps.year < _YEARS[0]) | (stamps.year > _YEARS[1])).any():
        raise InputError(
            f"{str(distinct[bad.argmax()])!r} in column {column.name!r} is not a time between {_YEARS[0]} and "
            f"{_YEARS[1]}. Write times like 2024-03-01 06:30, or name the right column with --time-column."
        )
    return codes, stamps


def to_utc(codes: np.ndarray, stamps: pd.DatetimeIndex, series: np.ndarray, timezone: str) -> np.ndarray:
    """Seconds for each row, or NaN for a local time that the spring change skips.

    In the repeated autumn hour a series' first row with a stamp is the earlier instant.
    """
    if stamps.tz is not None:
        return _seconds(stamps)[codes]
    earlier, later = (
        _seconds(stamps.tz_localize(timezone, ambiguous=np.full(len(stamps), summer), nonexistent="NaT"))
        for summer in (True, False)
    )
    seconds = earlier[codes]
    rows = np.flatnonzero((later > earlier)[codes])
    again = rows[pd.DataFrame({"series": series[rows], "stamp": codes[rows]}).duplicated().to_numpy()]
    seconds[again] = later[codes[again]]
    return seconds


def _seconds(stamps: pd.DatetimeIndex) -> np.ndarray:
    return (stamps.tz_convert(None).to_numpy("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _parse_text(text: pd.Index, dayfirst: bool | None) -> pd.DatetimeIndex:
    parts = text.str.extract(_YEAR_LAST).astype(float)
    if parts.notna().to_numpy().any():
        if dayfirst is None:
            dayfirst, monthfirst = (parts[[0, 1]] > 12).any()
            if dayfirst == monthfirst:
                raise InputError(
                    f"Dates such as {text[0]!r} may have the day or the month first. "
                    "Say which with --dayfirst or --no-dayfirst."
                )
        text = text.str.replace(_YEAR_LAST, r"\3-\2-\1" if dayfirst else r"\3-\1-\2", regex=True)
    aware = text.str.contains(_OFFSET)
    if aware.any() and not aware.all():
        raise InputError(
            f"Some times have a UTC offset ({text[aware.argmax()]!r}) and some do not "
            f"({text[aware.argmin()]!r}). Give all of them one, or none."
        )
    return pd.to_datetime(text, format="ISO8601", utc=bool(aware.any()), errors="coerce")
