"""The sheets of an xlsx workbook as CSV, so that one reader makes sense of both."""

import csv
import io
import warnings
from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import IO, Any

import openpyxl

from dkernel.errors import InputError
from dkernel.readers import limits
from dkernel.readers.containers.sources import Source

_MOST_ROWS = 2**20  # Excel's own limit


def sheets(source: Source, stream: IO[bytes]) -> Iterator[Source]:
    """Each visible sheet with something in it."""
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            contents = {sheet.title: _as_csv(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise.
        raise InputError(f"It cannot be read as a workbook ({error}). Save it again as xlsx or CSV.") from None
    filled = {title: content for title, content in contents.items() if content.strip()}
    if len(filled) < 2:
        yield source.holding(b"".join(filled.values()))
        return
    for title, content in filled.items():
        yield source.holding(content, label=f"{source.label}, sheet {title}", path=source.path / title, optional=True)


def _as_csv(sheet: Any) -> bytes:
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    text, width = io.StringIO(), 0
    writer = csv.writer(text)
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number >= _MOST_ROWS:
            raise InputError(f"Sheet {sheet.title!r} has more than the limit of {_MOST_ROWS:,} rows. Save it as CSV.")
        if any(cell is not None for cell in row):
            width = max(width, len(row))
            writer.writerow([*map(_text, row), *[""] * (width - len(row))])
            limits.check_unpacked(text.tell(), text.tell(), limits.IN_MEMORY_BYTES)
    return b"\xef\xbb\xbfsep=,\n" + text.getvalue().encode() if width else b""


def _text(cell: object) -> str:
    if isinstance(cell, time):
        cell = datetime.combine(datetime.min, cell) - datetime.min
    if isinstance(cell, datetime) and cell < datetime(1900, 1, 2):  # How 24:00 comes back.
        cell = cell - datetime(1899, 12, 31)
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        return str(int(cell))
    return "" if cell is None else str(cell)
