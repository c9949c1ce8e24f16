"""The columns that say which series a row belongs to."""

import re
from itertools import pairwise

from dkernel.errors import InputError
from dkernel.readers import cells, units, words
from dkernel.readers.containers.tables import Table
from dkernel.readers.options import ReadOptions
from dkernel.readers.time.timing import Timing


def find_meter(table: Table, timing: Timing, free: list[int], numeric: set[int], needs_values: bool) -> int | None:
    """The column of ids. One of numbers must leave another for the values, and "house" may head loads."""
    ranks = {}
    for column in free:
        ids, rank = table.sample[column], words.meter_rank(table.names[column], holds_text=column not in numeric)
        if rank is None or not any(ids):
            continue
        if column in numeric:
            if table.holds(column, lambda cell: re.fullmatch(r"\d[.,]\d+E\+\d\d", cell)):
                raise InputError(
                    f"A spreadsheet has rounded the ids in {table.title(column)!r} to {ids[0]!r}. "
                    "Use the original export, or format the column as text."
                )
            times = set(zip(*(table.sample[i] for i in timing.columns), strict=True))
            recurs = min(len(set(ids)), len(times)) <= max(len(ids) / 2, 1) and (
                len(times) < len(ids) or sum(a != b for a, b in pairwise(ids)) <= len(ids) / 10
            )
            is_whole = table.holds(column, lambda cell: re.fullmatch(r"\d+(?:\.0)?", cells.label(cell)))
            is_plain = rank <= words.METER.index("variable") or len(words.tokens(table.names[column])) > 1
            if (needs_values and len(numeric) == 1) or not (is_plain or (is_whole and recurs)):
                continue
        ranks[column] = rank
    return min(ranks, key=ranks.__getitem__, default=None)


def is_code(table: Table, column: int) -> bool:
    """Whether a column has the same few numbers over and over, which are too long for loads."""
    first = table.sample[column][:200]
    codes = [cell for cell in first if re.fullmatch(r"\d{10,}(?:\.0)?|0\d{5,}|\d{1,3}(?:[.,\s]\d{3}){3,}", cell)]
    return len(codes) >= max(0.8 * len(first), 2 * len({*codes})) and not words.is_value(table.names[column])


def find_unnamed_ids(table: Table, timing: Timing, free: list[int], numeric: set[int]) -> int | None:
    """Where the times repeat: the column of whole numbers that tells their rows apart, with the same few at each."""
    times = list(zip(*(table.sample[column] for column in timing.columns), strict=True))
    if 2 * len({*times}) > len(times) or len({*times}) < 3:
        return None
    for column in (column for column in free if column in numeric):
        ids = table.sample[column]
        is_key = len({*zip(times, ids, strict=True)}) >= 0.99 * len(ids) >= 0.5 * len({*ids}) * len({*times})
        if is_key and all(map(str.isdigit, ids)) and not words.mentions(table.names[column], words.HOUR + words.PERIOD):
            return column
    return None


def finer_ids(
    table: Table, timing: Timing, meter: int, channel: int | None, text: list[int], options: ReadOptions
) -> tuple[int, int | None]:
    """Where an id has several rows at a time, the column that tells them apart: as the ids, or else as the channel."""
    times = [table.sample[column] for column in (*timing.columns, timing.issued) if column is not None]

    def share_distinct(*columns: int | None) -> float:
        keys = (table.sample[column] for column in columns if column is not None)
        return len({*zip(*times, *keys, strict=True)}) / len(times[0])

    if share_distinct(meter, channel) < 0.8:
        for column in (column for column in text if not words.mentions(table.names[column], words.ASIDE)):
            if share_distinct(meter, column) > 0.98 and 2 * len({*table.sample[column]}) < len(times[0]):
                is_id = (
                    options.meter_column is None and len({*table.sample[meter]}) > 1 and share_distinct(column) > 0.98
                )
                return (column, None) if is_id else (meter, column)
    return meter, channel


def find_channel(table: Table, free: list[int], text: list[int], meter: int | None) -> int | None:
    """A column named like a channel; in a table without ids, any column of recurring text may hold them."""
    names = table.names
    named = [
        c
        for c in free
        if words.mentions(names[c], words.CHANNEL) and (c in text or words.only(names[c], words.CHANNEL))
    ]
    named = [column for column in named if any(table.sample[column]) and not words.mentions(names[column], words.ASIDE)]
    if not named and meter is None:
        named = [c for c in text if c in free and all(table.sample[c]) and not words.mentions(names[c], words.ASIDE)]
    # "Register" before "Meter type", and then the one that varies most.
    return max(named, key=lambda c: (not words.mentions(names[c], ("type",)), len(set(table.sample[c]))), default=None)


def find_place(table: Table, free: list[int]) -> list[int]:
    """The columns of the latitude and the longitude, or neither."""
    found = [
        next((c for c in free if words.only(table.names[c], axis) and table.holds(c, cells.marks)), None)
        for axis in (words.LATITUDE, words.LONGITUDE)
    ]
    return [] if None in found or found[0] == found[1] else [column for column in found if column is not None]


def is_unit(table: Table, column: int, values: list[int]) -> bool:
    """Named so, or full of units; a bare W is also the German status of a true reading."""
    is_named = words.mentions(table.names[column], words.UNIT)
    if table.names.count(table.names[column]) > 1 and column - 1 not in values:  # It is another column's.
        return False
    return is_named or table.holds(column, lambda cell: cell != "W" and units.is_energy(cell) is not None)
