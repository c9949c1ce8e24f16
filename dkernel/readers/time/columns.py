"""Which columns tell the time, and how."""

import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dkernel.errors import InputError
from dkernel.readers import cells, words
from dkernel.readers.containers.tables import NoTable, Table
from dkernel.readers.options import ReadOptions
from dkernel.readers.time import stamps
from dkernel.timegrid import DAY, HOUR

_SLOTS_A_DAY = (24, 25, 48, 50, 96, 100, 144, 288, 300)


@dataclass
class Timing:
    """Where a table's times are.

    Attributes
    ----------
    date : list of int
        One column of dates or whole stamps, or those of the year, month and day.
    clock : list of int
        A column of times of day, or those of the hour and minute; then perhaps one of offsets.
    period : int or None
        A column that numbers the hours or intervals of each day.
    slots : list of int
        In a table of one day a row, the columns of values.
    slot_clocks : list of int
        The second of the day at which each starts, unless they are only numbered.
    is_cer : bool
        Whether `date` holds the day-and-slot codes of the Irish CER trial.
    ends : bool or None
        Whether the headings say that the stamps are ends of intervals, or starts.
    is_paired : bool
        Whether there are both, so that `ends` is beyond doubt.
    step : int or None
        The length of an interval, if the table states it.
    others : list of int
        Further columns of times, which hold no values.
    """

    date: list[int]
    clock: list[int] = field(default_factory=list)
    period: int | None = None
    slots: list[int] = field(default_factory=list)
    slot_clocks: list[int] = field(default_factory=list)
    is_cer: bool = False
    ends: bool | None = None
    is_paired: bool = False
    step: int | None = None
    others: list[int] = field(default_factory=list)

    @property
    def columns(self) -> list[int]:
        """The columns that are read for a row's time."""
        return [*self.date, *self.clock, *([] if self.period is None else [self.period])]


def find_timing(table: Table, options: ReadOptions) -> Timing:
    """Judge the columns by what they hold, and choose among them by their headings."""
    named = None if options.time_column is None else table.find(options.time_column, "--time-column")
    if _is_cer(table):
        return Timing([1], is_cer=True, step=1800)
    taken = {table.find(name, flag) for flag, name in _given(options) if name is not None}
    free = [column for column in range(len(table.names)) if column not in taken]
    dates = [column for column in free if holds(table, column, stamps.is_stamp)]
    clocks = [column for column in free if holds(table, column, stamps.is_clock)]
    numeric = [column for column in free if _is_numeric_time(table, column, bool(dates))]
    calendar = [_counter(table, free, names) for names in words.CALENDAR]
    whole = [column for column in dates + numeric if _has_clock(table, column)]

    if named is not None and (named in dates or (named not in clocks and not _counts(table, named))):
        timing = Timing([named])
    elif dates or numeric:
        timing = Timing([min(dates + numeric, key=lambda column: _rank(table, column, whole, bool(clocks)))])
    elif None not in calendar:
        timing = Timing([column for column in calendar if column is not None])
    else:
        raise _no_times(table)
    if timing.date[0] not in whole:
        _add_time_of_day(timing, table, free, [named] if named in clocks else clocks)
    timing.clock += [column for column in free if _is_offset(table, column)][:1]
    timing.others = [column for column in dates + clocks + numeric if column not in timing.columns]
    _read_direction(timing, table)
    return timing


def holds(table: Table, column: int, test: Callable[[str], object]) -> bool:
    """Whether most of a column's first cells pass `test`."""
    filled = [cell for cell in table.sample[column][:12] if cell] or [c for c in table.sample[column] if c][:12]
    if len(filled) > 4 and not any(map(test, filled[:3])):
        return False
    return bool(filled) and 2 * sum(bool(test(cell)) for cell in filled) >= len(filled)


def _given(options: ReadOptions) -> list[tuple[str, str | None]]:
    return [("--meter-column", options.meter_column), ("--value-column", options.value_column)]


def _is_cer(table: Table) -> bool:
    """Three columns, of which the second has a day from 1 to 999 and then a half-hour from 01 to 50."""
    if len(table.names) < 3 or any(map(any, table.sample[3:])) or holds(table, 0, stamps.is_stamp):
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
    return is_named and holds(table, column, stamps.is_numeric_stamp)


def _has_clock(table: Table, column: int) -> bool:
    texts = dict.fromkeys(table.sample[column])
    return any(
        len(t) != 8 and not re.fullmatch(r"\d{5}", t) if stamps.is_numeric_stamp(t) else stamps.split(t).clock > 0
        for t in texts
    )


def _rank(table: Table, column: int, whole: list[int], has_clocks: bool) -> tuple[bool, ...]:
    """Lowest for the best column of dates: one that varies, has the time of day, marks starts and needs no zone."""
    name, first = table.names[column], next(filter(None, table.sample[column]), "")
    is_local = bool(np.isnan(stamps.split(first).offset)) and not words.mentions(name, ("utc", "gmt"))
    return (
        words.mentions(name, words.NOT_THE_READING),
        has_clocks and _is_end(name),
        len(set(table.sample[column])) == 1,
        column not in whole,
        _is_end(name),
        is_local,
    )


def _is_end(name: str) -> bool:
    return words.mentions(name, (*words.END, "endtime", "enddate")) and not words.mentions(name, words.START)


def _counts(table: Table, column: int) -> bool:
    return holds(table, column, lambda cell: re.fullmatch(r"\d{1,4}(?:\.0)?", cell))


def _counter(table: Table, free: list[int], names: tuple[str, ...]) -> int | None:
    return next(
        (
            column
            for column in free
            if words.mentions(table.names[column], names)
            and not words.is_value(table.names[column])
            and _counts(table, column)
        ),
        None,
    )


def _is_offset(table: Table, column: int) -> bool:
    """A column of offsets or zone abbreviations. The heading must agree, because WEST is also a region."""
    name, pattern = table.names[column], r"(?:UTC|GMT)?[-+]\d\d:\d\d"
    if name and not words.mentions(name, ("time", "tz", "timezone", "zeitzone", "offset", "utc", "dst")):
        return False
    return holds(table, column, lambda cell: cell.lower() in stamps.ZONE_HOURS or re.fullmatch(pattern, cell))


def _add_time_of_day(timing: Timing, table: Table, free: list[int], clocks: list[int]) -> None:
    free = [column for column in free if column not in timing.date]
    if _add_slots(timing, table, free):
        return
    hour, minute = _counter(table, free, words.HOUR), _counter(table, free, words.MINUTE)
    period = _counter(table, free, words.PERIOD)
    if clocks:
        timing.clock = [min(clocks, key=lambda column: _is_end(table.names[column]))]
    elif hour is not None and minute is not None:
        timing.clock = [hour, minute]
    elif hour is not None and not words.mentions(table.names[hour], ("half", "quarter")):
        timing.period, timing.step = hour, HOUR
    else:
        timing.period = _counter(table, free, ("time", "zeit", "uhrzeit")) if period is None else period


def _add_slots(timing: Timing, table: Table, free: list[int]) -> bool:
    """Find a day's columns: those headed by times of day, or numbered in a row up to a day's count."""
    families: dict[str, list[int]] = defaultdict(list)
    for column in free:
        families[re.sub(r"\d+|(?<=\d)\s*[AaPp][Mm]\b|(?<=\d\d)[ab]$", "#", table.names[column])].append(column)
    for family, columns in families.items():
        if len(columns) < 12 or words.mentions(family, words.ASIDE):
            continue
        labels = [
            re.search(r"\d\d?(?::\d\d){1,2}(?:\s*[AaPp][Mm]\b)?|\d\d?\s*[AaPp][Mm]\b", table.names[i]) for i in columns
        ]
        if all(labels):
            clocks = [int(np.nan_to_num(stamps.split(label[0]).clock)) for label in labels if label]
            timing.step = int(np.median(np.diff(clocks))) or HOUR
            is_range = len(re.findall(r"#:#(?::#)?", family)) > 1
            ends = not is_range and clocks[0] == timing.step
            timing.slot_clocks = [((clock + 60 * (clock == DAY - 60)) - timing.step * ends) % DAY for clock in clocks]
        else:
            numbers = [int((re.findall(r"\d+", table.names[column]) or ["-1"])[0]) for column in columns]
            if len(columns) not in _SLOTS_A_DAY or numbers[0] > 1 or (np.diff(numbers) != 1).any():
                continue
            timing.step = DAY // (len(columns) // 24 * 24 if len(columns) != 300 else 288)
        timing.slots = columns
        return True
    return False


def _read_direction(timing: Timing, table: Table) -> None:
    """Whether the stamps are starts or ends, and the step that a pair of them shows."""
    names = [table.names[column] for column in timing.columns]
    if any(map(_is_end, names)) or (
        timing.period is None and "".join(words.tokens(names[0])) in words.ENDING_BY_CUSTOM and not timing.clock
    ):
        timing.ends = True
        return
    if any(words.mentions(name, words.START) for name in names):
        timing.ends = False
    own = (timing.clock or timing.date)[0]
    for other in (column for column in timing.others if _is_end(table.names[column])):
        pairs = list(zip(table.sample[own], table.sample[other], strict=True))[:200]
        lengths = [(stamps.split(end).clock - stamps.split(start).clock) % DAY for start, end in pairs]
        if lengths := [length for length in lengths if 0 < length <= HOUR]:
            timing.ends, timing.is_paired, timing.step = False, True, stamps.inclusive(round(min(lengths)))


def _no_times(table: Table) -> InputError:
    column = next((i for i, name in enumerate(table.names) if words.mentions(name, words.TIME)), 0)
    example = next((cell for cell in table.sample[column] if not cells.is_missing(cell)), "")
    has_numbers = any(holds(table, i, cells.marks) for i in range(len(table.names))) and len(table.sample[0]) > 20
    return (InputError if has_numbers else NoTable)(
        f"No column holds dates that can be read: {table.title(column)!r} has {example[:60]!r}. Write dates with "
        "separators, like 2024-03-01 06:30, or name the column with --time-column."
    )
