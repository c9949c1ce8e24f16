"""Which columns tell the time, and how."""

import re

import numpy as np

from dkernel.errors import InputError
from dkernel.readers import cells, words
from dkernel.readers.containers.tables import NoTable, Table
from dkernel.readers.options import ReadOptions
from dkernel.readers.time import stamps
from dkernel.readers.time.issues import find_issued
from dkernel.readers.time.of_day import add_time_of_day, counter, counts, is_end
from dkernel.readers.time.timing import Timing
from dkernel.timegrid import DAY, HOUR


def find_timing(table: Table, options: ReadOptions) -> Timing:
    """Judge the columns by what they hold, and choose among them by their headings."""
    named = table.find_all(options.time_column, "--time-column")
    if _is_cer(table) and named in ([], [1]) and not options.time_format:
        return Timing([1], is_cer=True, step=1800)
    issued = None if options.issued_column is None else table.find(options.issued_column, "--issued-column")
    taken = {issued, *named_columns(table, options)}
    free = [column for column in range(len(table.names)) if column not in taken]
    dates = [column for column in free if table.holds(column, stamps.is_stamp)]
    clocks = [column for column in free if table.holds(column, stamps.is_clock)]
    numeric = [column for column in free if _is_numeric_time(table, column, bool(dates))]
    lead = None if options.is_load else counter(table, free, words.LEAD)
    if lead is not None and issued is not None and not (dates or numeric or named):
        return Timing([issued], issued=issued, lead=lead)
    if lead is not None and len(dates) == 1 and words.mentions(table.names[dates[0]], words.ISSUED):
        return Timing(dates, issued=dates[0], lead=lead)
    if not (dates or numeric):
        numeric = [column for column in free if _is_compact_date(table, column)][:1]

    if options.time_format:
        timing = Timing(named or [_formatted_column(table, free, options.time_format)])
        is_whole = re.search("%[HI]", options.time_format) is not None
    elif len(named) > 1:
        timing = _named_parts(table, named)
        is_whole = len(named) != 3 or len(timing.date) == 1
    else:
        if named and (named[0] in dates or (named[0] not in clocks and not counts(table, named[0]))):
            timing = Timing(named)
        elif dates or numeric:
            timing = Timing([_best_dates(table, dates + numeric, bool(clocks))])
        elif None not in (calendar := [counter(table, free, names) for names in words.CALENDAR]):
            timing = Timing([column for column in calendar if column is not None])
        else:
            raise _no_times(table)
        is_whole = len(timing.date) == 1 and _has_clock(table, timing.date[0])
        if named and not is_whole and named != timing.date and counts(table, named[0]):
            timing.period = None if named[0] in timing.date else named[0]
    if not is_whole:
        add_time_of_day(timing, table, free, [column for column in named if column in clocks] or clocks)
    timing.clock += [column for column in free if _is_offset(table, column) and column not in timing.columns][:1]
    timing.others = [column for column in dates + clocks + numeric if column not in timing.columns]
    if not options.is_load and options.issued is None:
        timing.issued = issued if issued is not None else find_issued(table, timing, dates + numeric)
    _read_direction(timing, table)
    return timing


def named_columns(table: Table, options: ReadOptions) -> list[int]:
    """The columns that the options give another part than the time."""
    names = {"--meter-column": options.meter_column, "--channel-column": options.channel_column}
    names["--site-column"] = options.site_column
    return [
        *(table.find(name, flag) for flag, name in names.items() if name is not None),
        *table.find_all([name for name in options.value_column if name != "*"], "--value-column"),
        *table.find_all(options.ignore_column, "--ignore-column"),
    ]


def _formatted_column(table: Table, free: list[int], pattern: str) -> int:
    for column in free:
        if table.holds(column, lambda cell: stamps.formatted(cell, pattern).date):
            return column
    raise InputError(
        f"No column fits --time-format {pattern!r}: the first row is {[own[0] for own in table.sample[:4]]}. If the "
        "time is in several columns, give --time-column for each, and put spaces between their formats."
    )


def _named_parts(table: Table, named: list[int]) -> Timing:
    """A date, or a year, month and day; then a time of day, an hour and a minute, or the number of an interval."""
    parts = 3 if len(named) > 2 and all(counts(table, column) for column in named[:3]) else 1
    timing, rest = Timing(named[:parts]), named[parts:]
    if len(rest) == 1 and counts(table, rest[0]):
        timing.period = rest[0]
    else:
        timing.clock = rest
    return timing


def _is_compact_date(table: Table, column: int) -> bool:
    """Whether the numbers are dates such as 20240131, in order, whatever their heading."""
    texts = table.sample[column][:200]
    return len(texts) > 2 and all(map(stamps.is_compact, texts)) and texts in (sorted(texts), sorted(texts)[::-1])


def _is_cer(table: Table) -> bool:
    """Three columns, of which the second has a day from 1 to 999 and then a half-hour from 01 to 50."""
    if len(table.names) < 3 or any(map(any, table.sample[3:])) or table.holds(0, stamps.is_stamp):
        return False
    codes = [cell for cell in table.sample[1] if re.fullmatch(r"\d{1,3}(?:0[1-9]|[1-4]\d|50)", cell)]
    is_named = not any(table.names) or words.mentions(
        table.names[1], (*words.TIME, "code", "daytime", "slot", "daycode")
    )
    return is_named and len(codes) >= 0.9 * len(table.sample[1]) and not _is_numeric_time(table, 0, has_dates=False)


def _is_numeric_time(table: Table, column: int, has_dates: bool) -> bool:
    """Large loads look like serial dates, so the heading must say so too, and plainly if there are other dates."""
    name = table.names[column]
    if not name:
        is_named = column < 2 and not has_dates and len(set(table.sample[column][:3])) > 1
    elif has_dates:
        is_named = len(name) > 2 and words.only(name, words.TIME + words.START + words.END)
    else:
        is_named = words.mentions(name, words.TIME + words.START + words.END) and not words.is_value(name)
    return is_named and table.holds(column, stamps.is_numeric_stamp)


def _has_clock(table: Table, column: int) -> bool:
    texts = dict.fromkeys(table.sample[column])
    return any(
        len(t) != 8 and not re.fullmatch(r"\d{5}", t) if stamps.is_numeric_stamp(t) else stamps.split(t).clock > 0
        for t in texts
    )


def _best_dates(table: Table, columns: list[int], has_clocks: bool) -> int:
    """One that is on a grid, varies, has the time of day, marks starts and needs no zone."""

    def rank(column: int) -> tuple[bool, ...]:
        name, texts = table.names[column], [*filter(None, dict.fromkeys(table.sample[column]))]
        parts = [stamps.split(text) for text in texts[:20]]
        is_local = bool(np.isnan(parts[0].offset)) and not words.mentions(name, ("utc", "gmt"))
        is_whole = _has_clock(table, column)
        return (
            words.mentions(name, words.NOT_THE_READING + words.ISSUED),
            2 * sum(part.clock % 60 not in (0, 59) for part in parts if part.clock == part.clock) > len(parts),
            has_clocks and is_end(name),
            len(texts) == 1,
            not is_whole,
            is_whole and 3 * len(texts) < most,
            is_end(name),
            is_local,
        )

    most = max(len({*table.sample[column]}) for column in columns)
    return min(columns, key=rank) if len(columns) > 1 else columns[0]


def _is_offset(table: Table, column: int) -> bool:
    """A column of offsets or zone abbreviations. The heading must agree, because WEST is also a region."""
    name, pattern = table.names[column], r"(?:UTC|GMT)?[-+]\d\d:\d\d"
    if name and not words.mentions(name, ("time", "tz", "timezone", "zeitzone", "offset", "utc", "dst")):
        return False
    return table.holds(column, lambda cell: cell.lower() in stamps.ZONE_HOURS or re.fullmatch(pattern, cell))


def _read_direction(timing: Timing, table: Table) -> None:
    """Whether the stamps are starts or ends, and the step that a pair of them shows."""
    names = [table.names[column] for column in timing.columns]
    if any(map(is_end, names)) or (
        timing.period is None and "".join(words.tokens(names[0])) in words.ENDING_BY_CUSTOM and not timing.clock
    ):
        timing.ends = True
        return
    if any(words.mentions(name, words.START) for name in names):
        timing.ends = False
    own = (timing.clock or timing.date)[0]
    for other in (column for column in timing.others if is_end(table.names[column])):
        pairs = list(zip(table.sample[own], table.sample[other], strict=True))[:200]
        lengths = [(stamps.split(end).clock - stamps.split(start).clock) % DAY for start, end in pairs]
        if lengths := [length for length in lengths if 0 < length <= HOUR]:
            timing.ends, timing.is_paired, timing.step = False, True, stamps.inclusive(round(min(lengths)))


def _no_times(table: Table) -> InputError:
    column = next((i for i, name in enumerate(table.names) if words.mentions(name, words.TIME)), 0)
    example = next((cell for cell in table.sample[column] if not cells.is_missing(cell)), "")
    has_numbers = any(table.holds(i, cells.marks) for i in range(len(table.names))) and len(table.sample[0]) > 20
    return (InputError if has_numbers else NoTable)(
        f"No column holds dates that can be read: {table.title(column)!r} has {example[:60]!r}. Write dates with "
        "separators, like 2024-03-01 06:30, or give --time-format, such as '%d%m%Y %H%M'. If they are in several "
        "columns, give --time-column for each."
    )
