"""What each column of a table is for."""

import re
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dkernel.errors import InputError, listing
from dkernel.readers import cells, units, words
from dkernel.readers.containers.tables import Table, as_text, check_distinct
from dkernel.readers.options import ReadOptions
from dkernel.readers.time.columns import Timing, find_timing, holds

_PLAIN_VALUES = ("load", "value", "kwh", "y", "consumption")


@dataclass
class Layout:
    """The columns of a table, by position.

    Attributes
    ----------
    meter, channel, unit : int or None
        The ids; what may tell one id's series apart, such as import and export; each row's unit.
    mark : str
        The decimal mark.
    """

    timing: Timing
    meter: int | None
    channel: int | None
    unit: int | None
    values: list[int]
    mark: str

    @property
    def keys(self) -> list[int]:
        """The columns that say which series a row belongs to."""
        return [column for column in (self.meter, self.channel, self.unit) if column is not None]

    def describe(self, table: Table) -> list[str]:
        """The layout in words."""
        parts = [f"time in {table.titles(self.timing.columns)}"]
        if self.meter is not None:
            parts.append(f"ids in {table.title(self.meter)!r}")
        if self.timing.slots:
            kind, values = "one day a row", f"{len(self.values)} columns from {table.title(self.values[0])!r}"
        else:
            kind = "CER codes" if self.timing.is_cer else "wide table" if self.meter is None else "long table"
            values = table.titles(self.values)
        parts.append(f"values in {values}" + ", with decimal commas" * (self.mark == ","))
        used = {*self.timing.columns, *self.timing.others, *self.keys, *self.values}
        ignored = [column for column, name in enumerate(table.names) if column not in used and name]
        return [f"{kind}: {'; '.join(parts)}", *([f"ignored {table.titles(ignored)}"] if ignored else [])]


def find_layout(table: Table, options: ReadOptions) -> Layout:
    """Take the columns that the user named, and work out the rest."""
    timing = find_timing(table, options)
    named = None if options.value_column is None or timing.slots else table.find(options.value_column, "--value-column")
    taken = {*timing.columns, *timing.others, *timing.slots, named}
    free = [column for column in range(len(table.names)) if column not in taken]
    numeric = {column for column in free if _is_numeric(table, column)}
    text = [column for column in free if column not in numeric]

    meter: int | None
    if options.meter_column is not None:
        meter = table.find(options.meter_column, "--meter-column")
    elif timing.is_cer:
        meter = 0
    elif any(table.names):
        meter = _find_meter(table, timing, free, numeric, needs_values=named is None and not timing.slots)
    else:
        meter = next((column for column in free if column in text or column < timing.date[0]), None)
    text = [column for column in text if column != meter]
    unit = next((column for column in text if _is_unit(table, column)), None)
    channel = _find_channel(table, [column for column in free if column not in (meter, unit)], text, meter)
    candidates = [column for column in free if column in numeric and column not in (meter, channel)]
    values = timing.slots or ([named] if named is not None else _find_values(table, candidates, meter, options))
    return Layout(timing, meter, channel, unit, values, options.decimal or _decimal_mark(table, values, numeric))


def _find_meter(table: Table, timing: Timing, free: list[int], numeric: set[int], needs_values: bool) -> int | None:
    """The column of ids. One of numbers must leave another for the values, and "house" may head loads."""
    ranks = {}
    for column in free:
        ids, rank = table.sample[column], words.meter_rank(table.names[column], holds_text=column not in numeric)
        if rank is None or not any(ids):
            continue
        if column in numeric:
            if holds(table, column, lambda cell: re.fullmatch(r"\d[.,]\d+E\+\d\d", cell)):
                raise InputError(
                    f"A spreadsheet has rounded the ids in {table.title(column)!r} to {ids[0]!r}. "
                    "Use the original export, or format the column as text."
                )
            times = set(zip(*(table.sample[i] for i in timing.columns), strict=True))
            recurs = min(len(set(ids)), len(times)) <= max(len(ids) / 2, 1) and (
                len(times) < len(ids) or sum(a != b for a, b in pairwise(ids)) <= len(ids) / 10
            )
            is_whole = holds(table, column, lambda cell: re.fullmatch(r"\d+(?:\.0)?", cells.label(cell)))
            is_plain = rank <= words.METER.index("variable") or len(words.tokens(table.names[column])) > 1
            if (needs_values and len(numeric) == 1) or not (is_plain or (is_whole and recurs)):
                continue
        ranks[column] = rank
    return min(ranks, key=ranks.__getitem__, default=None)


def _is_numeric(table: Table, column: int) -> bool:
    """Whether a column has numbers or nothing. A heading like "load" lets a bad cell be named, not ignored."""
    name, distinct = table.names[column], list(dict.fromkeys(filter(None, table.sample[column])))
    filled = list(islice((cell for cell in distinct if not cells.is_missing(cell)), 20))
    if words.meter_rank(name) is not None and not all(map(cells.marks, filled or distinct)):
        return False
    if not filled or cells.marks(filled[0]) or 3 * sum(bool(cells.marks(cell)) for cell in filled) >= len(filled):
        return True
    return bool(name) and words.is_generic(name) and bool(re.search(r"\d", filled[0]))


def _is_unit(table: Table, column: int) -> bool:
    """Named so, or full of units; a bare W is also the German status of a true reading."""
    is_named = words.mentions(table.names[column], words.UNIT)
    return is_named or holds(table, column, lambda cell: cell != "W" and units.is_energy(cell) is not None)


def _find_channel(table: Table, free: list[int], text: list[int], meter: int | None) -> int | None:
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


def _find_values(table: Table, numeric: list[int], meter: int | None, options: ReadOptions) -> list[int]:
    names = table.names
    columns = [c for c in numeric if names[c] and not re.fullmatch(r"Unnamed: \d+|index|#", names[c])]
    columns = [c for c in columns if any(table.sample[c]) or words.meter_rank(names[c]) is None]
    columns = columns or [column for column in numeric if any(table.sample[column])]
    if options.role == "load":
        columns = _loads(table, columns, meter)
    if not columns:
        raise InputError(f"It has no column of values among {listing(names)}. Name one with --value-column.")
    check_distinct(names[column] for column in columns if names[column])
    if len(columns) > 1 and (not any(names) or (meter is not None and options.role == "load")):
        raise InputError(f"The value may be in any of {table.titles(columns)}. Name it with --value-column.")
    return columns


def _loads(table: Table, columns: list[int], meter: int | None) -> list[int]:
    """Leave out costs, flags and the like. In a wide table they must be plainly so: a site may be Price Hall."""
    names = [f"{name} ({unit})" if unit else name for name, unit in zip(table.names, table.units, strict=True)]
    aside = words.ASIDE + words.EXPORT + words.CUMULATIVE
    calendar = sum(words.CALENDAR, words.HOUR + words.MINUTE + words.PERIOD)

    def is_aside(name: str) -> bool:
        return words.mentions(name, aside) or units.is_reactive(name) or re.search("[€$£]", name) is not None

    loads = [column for column in columns if words.is_value(names[column]) and not is_aside(names[column])]
    is_fleet = meter is None and not (loads and len(columns) <= 8)
    is_id_like = {c for c in columns if meter is None and len(names[c]) <= 2}  # CO and MO are also states.
    kept = [c for c in columns if c in is_id_like or not words.only(names[c], aside + calendar)]
    kept = [c for c in kept if (is_fleet or not is_aside(names[c])) and not _is_total(table, c, kept)]
    if meter is not None:
        filled = [column for column in kept if not all(map(cells.is_missing, table.sample[column]))]
        plainest = [column for column in loads if "".join(words.tokens(table.names[column])) in _PLAIN_VALUES]
        kept = next((choice for choice in (loads, plainest, loads or filled) if len(choice) == 1), loads or kept)
    if not kept and (totals := [column for column in columns if words.mentions(names[column], words.CUMULATIVE)]):
        raise InputError(
            f"{table.titles(totals)} holds a register's running total, not the load in each interval. "
            "Export the intervals, or insist with --value-column."
        )
    return kept or [column for column in columns if not words.only(names[column], calendar)]


def _is_total(table: Table, column: int, columns: list[int]) -> bool:
    """Whether a column is headed as a total and is, in the first row, the sum of the others."""
    if len(columns) < 3 or not words.mentions(table.names[column], words.TOTAL):
        return False
    row = [table.sample[other][0] for other in columns]
    values = np.nan_to_num(cells.numbers(pa.array(row), cells.decimal_evidence(row)[0] or "."), posinf=0)
    return bool(np.isclose(2 * values[columns.index(column)], values.sum(), rtol=0.01))


def _decimal_mark(table: Table, values: list[int], numeric: set[int]) -> str:
    """The mark that the values demand: in the first rows, else in the other numbers, else further down."""
    mark, doubtful = cells.decimal_evidence(cell for column in values[:200] for cell in table.sample[column][:200])
    mark = mark or cells.decimal_evidence(cell for column in sorted(numeric)[:200] for cell in table.sample[column])[0]
    if mark or (table.separator in ("", ",") and "," not in (doubtful or "")):
        return mark or "."
    for read in table.blocks([], values):
        block = read()
        for column in values:
            distinct = as_text(block[column]).unique()
            mark, another = cells.decimal_evidence(
                distinct.filter(pc.match_substring_regex(distinct, "[.,]")).to_pylist()
            )
            if mark:
                return mark
            doubtful = doubtful or another
    # Semicolons are the separator of the countries that write decimal commas.
    usual = "," if table.separator == ";" else "."
    if doubtful and usual not in doubtful:
        raise InputError(
            f"In numbers such as {doubtful!r} the mark may be a decimal or a thousands mark. "
            "Name the decimal mark with --decimal . or --decimal ,"
        )
    return usual if doubtful else "."
