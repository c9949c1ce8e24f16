"""A job's own holidays and closures: ``data.days_off`` and ``data.days_off_file``."""

import re
from datetime import date, datetime
from pathlib import Path
from typing import Any

from dkernel.errors import InputError
from dkernel.readers.containers.text import decode

_DATE = r"\d{4}-\d\d-\d\d"
_MOST_DAYS = 366
_EPOCH = date(1970, 1, 1).toordinal()


def day_or_range(entry: Any) -> str:
    """An entry of ``days_off`` as "2024-05-10", or "2024-12-23/2024-12-31" with both ends counted."""
    if isinstance(entry, dict) and entry.keys() == {"first", "last"}:
        entry = f"{entry['first']}/{entry['last']}"
    if isinstance(entry, datetime) or not re.fullmatch(f"{_DATE}(/{_DATE})?", text := str(entry).strip()):
        raise ValueError(f'each must be a date, or a closure such as "2024-12-23/2024-12-31"; got {str(entry)!r}.')
    days_of(text)
    return text


def days_of(entry: str) -> range:
    """The days, since 1970, of a `day_or_range`."""
    try:
        first, last = (date.fromisoformat(text).toordinal() - _EPOCH for text in (entry[:10], entry[-10:]))
    except ValueError:
        raise ValueError(f"{entry!r} is not a date of the calendar. Write it as year-month-day.") from None
    if not 0 <= last - first < _MOST_DAYS:
        raise ValueError(f"{entry!r} must give its first day and then its last, at most a year later.")
    return range(first, last + 1)


def read_days_off(path: Path) -> list[str]:
    """The entries of a text or CSV file. Each line has a date, or the first and the last of a closure."""
    try:
        lines = decode(path.read_bytes())[0].splitlines()
    except OSError as error:
        raise InputError(f"data.days_off_file: {path} cannot be read: {error.strerror}. Check the path.") from None
    entries, rows = (
        [],
        [(number, text) for number, line in enumerate(lines, 1) if (text := line.partition("#")[0].strip(" \t,;"))],
    )
    for number, text in rows:
        dates = re.findall(_DATE, text)
        if not dates and number == rows[0][0] and not re.search(r"\d", text):
            continue  # the header
        try:
            if not 1 <= len(dates) <= 2:
                raise ValueError(f"{text!r} needs one date like 2024-05-10, or two for a closure.")
            entries.append(day_or_range("/".join(dates)))
        except ValueError as error:
            raise InputError(f"data.days_off_file: {path}, line {number}: {error}") from None
    return entries
