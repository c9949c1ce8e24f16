"""AEMO's NEM12 interval files as tables of one day a row."""

import csv
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from dkernel.errors import InputError, listing
from dkernel.readers import limits, units
from dkernel.readers.containers import text
from dkernel.readers.containers.sources import Source
from dkernel.readers.context import WARNING
from dkernel.wording import counted

UNCLOSED_NOTE = f"{WARNING}it lacks the closing 900 record, so it may have been cut short"

_MARKET_TIME = "Etc/GMT-10"
_START = re.compile(rb'\s*"?(?:100"?,"?NEM1[23]|200,\w+,[^\n]*\n300,\d{8},)', re.IGNORECASE)
_NULL, _FORWARD, _SUBSTITUTES = "N", "E", "SF"


@dataclass
class _Day:
    """A 300 record, with the quality of each interval as one letter."""

    unit: str
    values: list[str]
    quality: str
    updated: str


def is_nem12(head: bytes) -> bool:
    """Whether a file that starts so is in AEMO's meter data format."""
    return _START.match(head) is not None


def day_tables(source: Source, encoding: str | None) -> Iterator[Source]:
    """For each interval length, a table of actual readings and one of substitutes.

    The longest intervals come first, so that a new store can take the others.
    """
    notes = ["NEM12: a meter for each NMI and channel, in market time (UTC+10); B channels count against groups"]
    tables: dict[tuple[int, bool], list[str]] = defaultdict(list)
    days = _days(_records(source, encoding, notes), notes)
    for (meter, date), day in days.items():
        for is_estimate in {letter in _SUBSTITUTES for letter in {*day.quality} - {_NULL, _FORWARD}}:
            wanted = {
                letter for letter in {*day.quality} - {_NULL, _FORWARD} if (letter in _SUBSTITUTES) == is_estimate
            }
            cells = (value if letter in wanted else "" for value, letter in zip(day.values, day.quality, strict=True))
            tables[len(day.values), is_estimate].append(",".join([meter, day.unit, date, *cells]))
    if forward := sum(day.quality.count(_FORWARD) for day in days.values()):
        notes.append(f"skipped {counted(forward, 'forward estimate')} (quality E), which are not readings")
    if not tables:
        raise InputError(
            "It has only forward estimates and null intervals. Ask for the file again once the meter has been read."
            if days
            else "It has no 300 records of active energy. Ask for interval data (NEM12, not NEM13)."
        )
    for count, is_estimate in sorted(tables):
        clocks = (f"{start // 60:02d}:{start % 60:02d}" for start in range(0, 1440, 1440 // count))
        content = "\n".join([",".join(["meter", "unit", "date", *clocks]), *tables[count, is_estimate]])
        own = ["its substituted readings (quality S or F) replace no actual one"] * is_estimate
        yield source.holding(
            content.encode(),
            clock=_MARKET_TIME,
            notes=notes + own,
            is_estimate=is_estimate,
            prescribed={"register": False},
        )


def _records(source: Source, encoding: str | None, notes: list[str]) -> Iterator[list[str]]:
    total = 0
    for block in text.blocks(source, encoding, 2**22, notes):
        limits.check_unpacked(total := total + len(block), total, limits.IN_MEMORY_BYTES)
        yield from ([cell.strip() for cell in row] for row in csv.reader(block.decode().splitlines()) if row)


def _days(records: Iterable[list[str]], notes: list[str]) -> dict[tuple[str, str], _Day]:
    """The latest version of each channel's days."""
    days: dict[tuple[str, str], _Day] = {}
    meter, unit, minutes, others, kind, repeats = "", "", 0, set(), "", 0
    day = _Day("", [], "", "")
    for number, record in enumerate(records, 1):
        kind = record[0] or kind
        try:
            if record[0] == "200":
                meter, unit, minutes = f"{record[1]}:{record[4]}", record[7], int(record[8])
                if minutes <= 0 or 1440 % minutes:
                    raise ValueError(minutes)
            elif record[0] in ("300", "400") and unit and units.is_energy(unit) is None:
                others.add(meter)
            elif record[0] == "300":
                count = 1440 // minutes
                if not (quality := record[2 + count][:1].upper()).isalpha():
                    raise ValueError(quality)
                day = _Day(unit, record[2 : 2 + count], quality * count, "".join(record[5 + count : 6 + count]))
                repeats += (meter, record[1]) in days
                if day.updated >= days.setdefault((meter, record[1]), day).updated:
                    days[meter, record[1]] = day
            elif record[0] == "400":
                first, last = int(record[1]) - 1, int(record[2])
                if not 0 <= first < last <= len(day.values):
                    raise ValueError(last)
                day.quality = day.quality[:first] + (record[3][:1].upper() or "A") * (last - first) + day.quality[last:]
        except (IndexError, ValueError, ZeroDivisionError):
            raise InputError(
                f"Record {number} ({','.join(record[:3])},...) is not valid NEM12: a 300 record needs a 200 record "
                "above it, and a value for each interval that this states. Ask for the file again."
            ) from None
    if others:
        notes.append(f"ignored the channels {listing(sorted(others))}, which are not of active energy or power")
    if repeats:
        notes.append(f"skipped {counted(repeats, 'earlier version')} of a day: the latest UpdateDateTime counts")
    if kind != "900":
        notes.append(UNCLOSED_NOTE)
    return days
