"""What each column of a table is for."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice, pairwise

import pyarrow.compute as pc

from dkernel.errors import InputError, listing
from dkernel.readers import cells, units, words
from dkernel.readers.containers.tables import Table, as_text
from dkernel.readers.context import Context, Learnt
from dkernel.readers.layout.headings import NARROW, load_columns
from dkernel.readers.options import ReadOptions
from dkernel.readers.time.columns import Timing, find_timing, holds, named_columns


@dataclass
class Layout:
    """The columns of a table, by position.

    Attributes
    ----------
    meter, channel, unit, site : int or None
        The ids; what may tell one id's series apart, such as import and export; each row's unit; its site.
    place : list of int
        The latitude and the longitude, or neither.
    mark : str
        The decimal mark.
    missing : tuple of str
        The user's codes for a missing value.
    needs_one : bool
        Whether several columns of values cannot be so many meters, so that one must be chosen.
    suffixes : dict
        The unit that follows each number, for the columns that have one.
    """

    timing: Timing
    meter: int | None
    channel: int | None
    unit: int | None
    site: int | None
    place: list[int]
    values: list[int]
    mark: str
    missing: tuple[str, ...]
    needs_one: bool
    suffixes: dict[int, str]

    @property
    def keys(self) -> list[int]:
        """The columns that say which series a row belongs to."""
        return [
            column for column in (self.meter, self.channel, self.unit, self.site, *self.place) if column is not None
        ]

    @property
    def stamps(self) -> list[int]:
        """The columns of a row's time, and then those of its lead and its issue time."""
        return [
            *self.timing.columns,
            *(column for column in (self.timing.lead, self.timing.issued) if column is not None),
        ]

    @property
    def columns(self) -> list[int]:
        """A column for each of a key's series. A day's columns are one series."""
        return self.values[:1] if self.timing.slots else self.values

    def describe(self, table: Table, kept: list[int]) -> list[str]:
        """The layout in words, if the `columns` at the positions `kept` are read."""
        parts = [f"time in {table.titles(self.timing.columns)}"]
        for role, column in (
            ("issue times", self.timing.issued),
            ("leads", self.timing.lead),
            ("ids", self.meter),
            ("sites", self.site),
        ):
            if column is not None:
                parts.append(f"{role} in {table.title(column)!r}")
        parts += [f"coordinates in {table.titles(self.place)}"] * bool(self.place)
        read = self.timing.slots or [self.values[position] for position in kept]
        if self.timing.slots:
            kind, values = "one day a row", f"{len(read)} columns from {table.title(read[0])!r}"
        else:
            is_wide = self.meter is None and self.site is None and not self.place
            kind, values = (
                "CER codes" if self.timing.is_cer else "wide table" if is_wide else "long table",
                table.titles(read),
            )
        parts.append(f"values in {values}" + ", with decimal commas" * (self.mark == ","))
        used = {*self.stamps, *self.timing.others, *self.keys, *read}
        ignored = [column for column, name in enumerate(table.names) if column not in used and name]
        return [f"{kind}: {'; '.join(parts)}", *([f"ignored {table.titles(ignored)}"] if ignored else [])]


def find_layout(table: Table, options: ReadOptions, context: Context | None = None) -> Layout:
    """Take the columns that the user named, and work out the rest."""
    context = context or Context()
    timing = find_timing(table, options)
    meter, channel, site = (
        None if name is None else table.find(name, f"--{role}-column")
        for role, name in (
            ("meter", options.meter_column),
            ("channel", options.channel_column),
            ("site", options.site_column),
        )
    )
    named = [] if timing.slots else table.find_all([n for n in options.value_column if n != "*"], "--value-column")
    taken = {*timing.columns, *timing.others, *timing.slots, timing.issued, timing.lead, *named_columns(table, options)}
    free = [column for column in range(len(table.names)) if column not in taken]
    place = [] if options.is_load else _find_place(table, free)
    free = [column for column in free if column not in place]
    suffixes = _take_suffixes(table, [*free, *named], options)
    numeric = {column for column in free if _is_numeric(table, column, options.missing)}
    codes = [column for column in sorted(numeric)[:NARROW] if len(numeric) > (not named) and _is_code(table, column)]
    numeric -= {*codes}
    # Beside a site, text is the station's name or the weather's, unless the values' heading does not say what they are.
    headings = [table.names[column] for column in named or numeric]
    has_sites = site is not None or options.site is not None or bool(place and len({*table.sample[place[0]]}) > 1)
    has_keys = not has_sites or (len(headings) == 1 and words.is_generic(headings[0]) and not options.covariate)

    if meter is None and timing.is_cer:
        meter = 0
    elif meter is None and any(table.names):
        meter = _find_meter(table, timing, free, numeric, needs_values=not (named or timing.slots))
        if meter is None and codes and not words.stated_id(table.facts):
            meter = max(codes, key=lambda column: (len({*table.sample[column]}), len(table.sample[column][0])))
        if meter is None and not timing.slots and timing.issued is None and not has_sites and not place:
            meter = _find_unnamed_ids(table, timing, [column for column in free if len(numeric) > (not named)], numeric)
        if meter is not None and not has_keys:
            site, meter = meter if site is None and options.site is None else site, None
            free = [column for column in free if words.meter_rank(table.names[column]) is None and column != site]
    elif meter is None:
        meter = next((column for column in free if column not in numeric or column < timing.date[0]), None)
    text = [column for column in free if column not in numeric and column != meter]
    unit = next((column for column in text if _is_unit(table, column, named)), None)
    if channel is None and has_keys:
        channel = _find_channel(table, [column for column in free if column not in (meter, unit)], text, meter)
    if meter is not None and options.channel_column is None and not timing.slots:
        meter, channel = _finer_ids(table, timing, meter, channel, [c for c in text if c != unit], options)
    candidates = [column for column in free if column in numeric and column not in (meter, channel)]
    values, needs_one = timing.slots or _candidates(table, named, candidates, options), False
    if options.is_load and not (options.value_column or timing.slots):
        known = [] if meter is not None else [column for column in values if table.names[column] in context.meters]
        if len(known) < len(values):
            loads, is_one_meter = load_columns(table, values, meter is not None, bool(known))
            values, needs_one = sorted({*known, *loads}), is_one_meter or meter is not None or not any(table.names)
    _check_values(table, values[:1] if timing.slots else values, options)
    mark = options.decimal or _decimal_mark(table, values, numeric, context.learnt)
    return Layout(timing, meter, channel, unit, site, place, values, mark, options.missing, needs_one, suffixes)


def _take_suffixes(table: Table, columns: list[int], options: ReadOptions) -> dict[int, str]:
    """Find the columns of cells such as "12.5 °C", and move the unit from their sample to the table's `units`."""
    found = {}
    for column in columns:
        first = re.fullmatch(r"[-+]?[\d.,]+(\s*[%°º].?|\s[^\W\d]\S{0,4})", table.sample[column][0])
        if first and (units.is_energy(first[1]) is not None or units.is_foreign(first[1]) or not options.is_load):
            bare = [cell.removesuffix(first[1]) for cell in table.sample[column]]
            if sum(cell.endswith(first[1]) for cell in table.sample[column]) > len(bare) / 2:
                found[column], table.sample[column], table.units[column] = first[1], bare, first[1].strip()
    return found


def _finer_ids(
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


def _find_place(table: Table, free: list[int]) -> list[int]:
    found = [
        next((c for c in free if words.only(table.names[c], axis) and holds(table, c, cells.marks)), None)
        for axis in (words.LATITUDE, words.LONGITUDE)
    ]
    return [] if None in found or found[0] == found[1] else [column for column in found if column is not None]


def _is_code(table: Table, column: int) -> bool:
    """Whether a column has the same few numbers over and over, which are too long for loads."""
    distinct = {*table.sample[column]}
    is_long = all(re.fullmatch(r"\d{10,}|0\d{5,}", cell) for cell in distinct)
    return is_long and 2 * len(distinct) <= len(table.sample[column]) and not words.is_value(table.names[column])


def _find_unnamed_ids(table: Table, timing: Timing, free: list[int], numeric: set[int]) -> int | None:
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


def _is_numeric(table: Table, column: int, missing: tuple[str, ...]) -> bool:
    """Whether a column has numbers or nothing. A heading like "load" lets a bad cell be named, not ignored."""
    name, distinct = table.names[column], list(dict.fromkeys(filter(None, table.sample[column])))
    filled = list(islice((cell for cell in distinct if not cells.is_missing(cell) and cell not in missing), 20))
    if words.meter_rank(name) is not None and not all(map(cells.marks, filled or distinct)):
        return False
    if not filled or cells.marks(filled[0]) or 3 * sum(bool(cells.marks(cell)) for cell in filled) >= len(filled):
        return True
    return bool(name) and words.is_generic(name) and bool(re.search(r"\d", filled[0]))


def _is_unit(table: Table, column: int, values: list[int]) -> bool:
    """Named so, or full of units; a bare W is also the German status of a true reading."""
    is_named = words.mentions(table.names[column], words.UNIT)
    if table.names.count(table.names[column]) > 1 and column - 1 not in values:  # It is another column's.
        return False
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


def _candidates(table: Table, named: list[int], numeric: list[int], options: ReadOptions) -> list[int]:
    names, is_all = table.names, "*" in options.value_column
    if named and not is_all:
        ignored = table.find_all(options.ignore_column, "--ignore-column")
        columns = [column for column in named if column not in ignored]
    else:
        columns = [c for c in numeric if names[c] and not re.fullmatch(r"Unnamed: \d+|index|#", names[c])]
        columns = [c for c in columns if any(table.sample[c]) or words.meter_rank(names[c]) is None]
        columns = sorted({*named, *columns}) or [column for column in numeric if any(table.sample[column])]
    return columns


def _check_values(table: Table, columns: list[int], options: ReadOptions) -> None:
    names = table.names
    if not columns:
        raise InputError(f"It has no column of values among {listing(names)}. Name one with --value-column.")
    counts = Counter(names[column] for column in columns if names[column])
    if (repeated := [c + 1 for c in columns if counts[names[c]] > 1]) and not options.sum_columns:
        raise InputError(
            f"The columns {', '.join(map(str, repeated[:6]))} have the same heading, {names[repeated[0] - 1]!r}. "
            f"Choose by number, as with --value-column {repeated[-1]} or --ignore-column {repeated[0]}."
        )


def _decimal_mark(table: Table, values: list[int], numeric: set[int], learnt: Learnt) -> str:
    """The mark that the values demand: in the first rows, else in the other numbers, else further down."""
    is_flagged = (holds(table, c, lambda cell: re.fullmatch(r"[-+]\d{4},\w", cell)) for c in values[:200])
    if table.separator == "," and any(is_flagged):
        return cells.FLAGGED_TENTHS
    mark, doubtful = cells.decimal_evidence(cell for column in values[:200] for cell in table.sample[column][:200])
    mark = mark or cells.decimal_evidence(cell for column in sorted(numeric)[:200] for cell in table.sample[column])[0]
    learnt.decimal = mark or learnt.decimal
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
    if doubtful and learnt.decimal:
        return learnt.decimal
    # Semicolons are the separator of the countries that write decimal commas.
    usual = "," if table.separator == ";" else "."
    if doubtful and usual not in doubtful:
        raise InputError(
            f"In numbers such as {doubtful!r} the mark may be a decimal or a thousands mark. "
            "Name the decimal mark with --decimal . or --decimal ,"
        )
    return usual if doubtful else "."
