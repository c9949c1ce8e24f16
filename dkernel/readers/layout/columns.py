"""What each column of a table is for."""

import re
from collections import Counter
from dataclasses import dataclass

from dkernel.errors import InputError, listing
from dkernel.readers import words
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import Context
from dkernel.readers.layout.headings import NARROW, load_columns
from dkernel.readers.layout.ids import (
    find_channel,
    find_meter,
    find_place,
    find_unnamed_ids,
    finer_ids,
    is_code,
    is_unit,
)
from dkernel.readers.layout.numbers import decimal_mark, is_numeric, take_suffixes
from dkernel.readers.options import ReadOptions
from dkernel.readers.time.columns import find_timing, named_columns
from dkernel.readers.time.timing import Timing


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
    place = [] if options.is_load else find_place(table, free)
    free = [column for column in free if column not in place]
    suffixes = take_suffixes(table, [*free, *named], options)
    numeric = {column for column in free if is_numeric(table, column, options.missing)}
    codes = [column for column in sorted(numeric)[:NARROW] if len(numeric) > (not named) and is_code(table, column)]
    numeric -= {*codes}
    # Beside a site, text is the station's name or the weather's, unless the values' heading does not say what they are.
    headings = [table.names[column] for column in named or numeric]
    has_sites = site is not None or options.site is not None or bool(place and len({*table.sample[place[0]]}) > 1)
    # In a file, stations that nothing calls sites keep making covariates such as "Bern:wind", which jobs may name.
    has_sites = has_sites or (not options.is_load and table.source.data is not None)
    has_keys = not has_sites or (len(headings) == 1 and words.is_generic(headings[0]) and not options.covariate)

    if meter is None and timing.is_cer:
        meter = 0
    elif meter is None and any(table.names):
        meter = find_meter(table, timing, free, numeric, needs_values=not (named or timing.slots))
        if meter is None and codes and not words.stated_id(table.facts):
            meter = max(codes, key=lambda column: (len({*table.sample[column]}), len(table.sample[column][0])))
        if meter is None and not timing.slots and timing.issued is None and not has_sites and not place:
            meter = find_unnamed_ids(table, timing, [column for column in free if len(numeric) > (not named)], numeric)
        if meter is not None and not has_keys:
            site, meter = meter if site is None and options.site is None else site, None
            free = [column for column in free if words.meter_rank(table.names[column]) is None and column != site]
    elif meter is None:
        meter = next((column for column in free if column not in numeric or column < timing.date[0]), None)
    text = [column for column in free if column not in numeric and column != meter]
    unit = next((column for column in text if is_unit(table, column, named)), None)
    if channel is None and has_keys:
        channel = find_channel(table, [column for column in free if column not in (meter, unit)], text, meter)
    if meter is not None and options.channel_column is None and not timing.slots:
        meter, channel = finer_ids(table, timing, meter, channel, [c for c in text if c != unit], options)
    candidates = [column for column in free if column in numeric and column not in (meter, channel)]
    values, needs_one = timing.slots or _candidates(table, named, candidates, options), False
    if options.is_load and not (options.value_column or timing.slots):
        known = [] if meter is not None else [column for column in values if table.names[column] in context.meters]
        if len(known) < len(values):
            loads, is_one_meter = load_columns(table, values, meter is not None, known)
            values, needs_one = sorted({*known, *loads}), is_one_meter or meter is not None or not any(table.names)
    _check_values(table, values[:1] if timing.slots else values, options)
    mark = options.decimal or decimal_mark(table, values, numeric, context.learnt)
    return Layout(timing, meter, channel, unit, site, place, values, mark, options.missing, needs_one, suffixes)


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
