"""The sheets of an xlsx workbook as CSV, so that one reader makes sense of both."""

import csv
import io
import warnings
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import IO, Any

import openpyxl

from dkernel.errors import InputError
from dkernel.readers import limits
from dkernel.readers.containers.sources import Source

_MOST_ROWS = 2**20  # Excel's own limit
_USUAL_EPOCH = datetime(1899, 12, 30)


def sheets(source: Source, stream: IO[bytes]) -> Iterator[Source]:
    """Each visible sheet with something in it."""
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions.
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            contents = {sheet.title: _as_csv(sheet, book.epoch) for sheet in visible}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its XML and zip readers raise.
        raise InputError(f"It cannot be read as a workbook ({error}). Save it again as xlsx or CSV.") from None
    filled = {title: content for title, content in contents.items() if content.strip()}
    source = replace(source, serial_shift=(book.epoch - _USUAL_EPOCH).days)
    if len(filled) < 2:
        yield source.holding(b"".join(filled.values()), parts=(*source.parts, *filled))
        return
    for title, content in filled.items():
        label, parts = f"{source.label}, sheet {title}", (*source.parts, title)
        yield source.holding(content, label=label, path=source.path / title, optional=True, parts=parts)


def _as_csv(sheet: Any, epoch: datetime) -> bytes:
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    text, width = io.StringIO(), 0
    writer = csv.writer(text)
    for number, row in enumerate(sheet.iter_rows(values_only=True)):
        if number >= _MOST_ROWS:
            raise InputError(f"Sheet {sheet.title!r} has more than the limit of {_MOST_ROWS:,} rows. Save it as CSV.")
        if any(cell is not None for cell in row):
            width = max(width, len(row))
            writer.writerow([*(_text(cell, epoch) for cell in row), *[""] * (width - len(row))])
            limits.check_unpacked(text.tell(), text.tell(), limits.IN_MEMORY_BYTES)
        else:
            text.write("\n")
    return b"\xef\xbb\xbfsep=,\n" + text.getvalue().encode() if width else b""


def _text(cell: object, epoch: datetime) -> str:
    if isinstance(cell, time):
        cell = datetime.combine(datetime.min, cell) - datetime.min
    zero = max(epoch, datetime(1899, 12, 31))
    if isinstance(cell, datetime) and cell < zero + timedelta(2):  # How 24:00 comes back.
        cell = cell - zero
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        return str(int(cell))
    return "" if cell is None else str(cell)
