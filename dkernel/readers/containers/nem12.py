"""AEMO's NEM12 interval files as tables of one day a row."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from dkernel.errors import InputError, listing
from dkernel.readers import limits, units
from dkernel.readers.containers import text
from dkernel.readers.containers.sources import Source

UNCLOSED_NOTE = "it lacks the closing 900 record, so it may have been cut short"

_MARKET_TIME = "Etc/GMT-10"
_START = re.compile(rb'\s*"?(?:100"?,"?NEM1[23]|200,\w+,[^\n]*\n300,\d{8},)', re.IGNORECASE)
_LEADING = 3  # meter, unit and date


def is_nem12(head: bytes) -> bool:
    """Whether a file that starts so is in AEMO's meter data format."""
    return _START.match(head) is not None


def day_tables(source: Source, encoding: str | None) -> Iterator[Source]:
    """A table for each interval length, the longest first so that a new store can take the others."""
    notes = ["NEM12: a meter for each NMI and channel, in market time (UTC+10); B channels count against groups"]
    tables = _days(_records(source, encoding, notes), notes)
    if not tables:
        raise InputError("It has no 300 records of active energy. Ask for interval data (NEM12, not NEM13).")
    for minutes in sorted(tables, reverse=True):
        clocks = (f"{start // 60:02d}:{start % 60:02d}" for start in range(0, 1440, minutes))
        content = "\n".join([",".join(["meter", "unit", "date", *clocks]), *tables[minutes]])
        yield source.holding(content.encode(), clock=_MARKET_TIME, notes=notes)


def _records(source: Source, encoding: str | None, notes: list[str]) -> Iterator[list[str]]:
    total = 0
    for block in text.blocks(source, encoding, 2**22, notes):
        limits.check_unpacked(total := total + len(block), total, limits.IN_MEMORY_BYTES)
        yield from ([cell.strip() for cell in row] for row in csv.reader(block.decode().splitlines()) if row)


def _days(records: Iterable[list[str]], notes: list[str]) -> dict[int, list[str]]:
    tables: dict[int, list[str]] = defaultdict(list)
    channel, minutes, reactive, kind = ["", ""], 0, set(), ""
    for number, record in enumerate(records, 1):
        kind = record[0] or kind
        try:
            if record[0] == "200":
                channel, minutes = [f"{record[1]}:{record[4]}", record[7]], int(record[8])
                if minutes <= 0 or 1440 % minutes:
                    raise ValueError(minutes)
            elif record[0] in ("300", "400") and units.is_reactive(channel[1]):
                reactive.add(channel[0])
            elif record[0] == "300":
                count = 1440 // minutes
                values, quality = record[2 : 2 + count], record[2 + count]
                if not quality[:1].isalpha():
                    raise ValueError(quality)
                tables[minutes].append(",".join([*channel, record[1], *([""] * count if quality == "N" else values)]))
            elif record[0] == "400" and record[3] == "N":  # These intervals hold zeros in place of no data.
                cells = tables[minutes].pop().split(",")
                for interval in range(int(record[1]) - 1, int(record[2])):
                    cells[_LEADING + interval] = ""
                tables[minutes].append(",".join(cells))
        except (IndexError, ValueError, ZeroDivisionError):
            raise InputError(
                f"Record {number} ({','.join(record[:3])},...) is not valid NEM12: a 300 record needs a 200 record "
                "above it, and a value for each interval that this states. Ask for the file again."
            ) from None
    if reactive:
        notes.append(f"ignored the reactive channels {listing(sorted(reactive))}")
    if kind != "900":
        notes.append(UNCLOSED_NOTE)
    return tables
