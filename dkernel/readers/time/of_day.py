"""Where the time of day is, in a table whose dates have none."""

import re
from collections import defaultdict
from itertools import pairwise

import numpy as np

from dkernel.readers import words
from dkernel.readers.containers.tables import Table
from dkernel.readers.time import stamps
from dkernel.readers.time.timing import Timing
from dkernel.timegrid import DAY, HOUR

_SLOTS_A_DAY = (24, 25, 48, 50, 96, 100, 144, 288, 300)
_CLOCK = re.compile(r"\d\d?(?::\d\d){1,2}(?:\s*[AaPp][Mm]\b)?|\d\d?\s*[AaPp][Mm]\b")


def _find_slots(table: Table, free: list[int]) -> tuple[list[int], list[int], int] | None:
    """A day's columns: those headed by times of day, or numbered in a row up to a day's count.

    Also returns the second of the day at which each starts, unless they are only numbered, and the step.
    """
    families: dict[str, list[int]] = defaultdict(list)
    for column in free:
        families[re.sub(r"\d+|(?<=\d)\s*[AaPp][Mm]\b|(?<=\d\d)[ab]$", "#", table.names[column])].append(column)
    for family, columns in families.items():
        if len(columns) < 12 or words.mentions(family, words.ASIDE):
            continue
        labels = [_CLOCK.search(table.names[column]) for column in columns]
        if all(labels):
            clocks = [int(np.nan_to_num(stamps.split(label[0]).clock)) for label in labels if label]
            step = int(np.median(np.diff(clocks))) or HOUR
            is_range = len(re.findall(r"#:#(?::#)?", family)) > 1
            ends = not is_range and clocks[0] == step
            return columns, [((clock + 60 * (clock == DAY - 60)) - step * ends) % DAY for clock in clocks], step
        numbers = [int((re.findall(r"\d+", table.names[column]) or ["-1"])[0]) for column in columns]
        if len(columns) in _SLOTS_A_DAY and numbers[0] <= 1 and (np.diff(numbers) == 1).all():
            return columns, [], DAY // (len(columns) // 24 * 24 if len(columns) != 300 else 288)
    return None


def add_time_of_day(timing: Timing, table: Table, free: list[int], clocks: list[int]) -> None:
    """Set the slots, the clock or the period of `timing`. `clocks` are the columns of times of day."""
    free = [column for column in free if column not in timing.date]
    if slots := _find_slots(table, free):
        timing.slots, timing.slot_clocks, timing.step = slots
        return
    hour, minute = counter(table, free, words.HOUR), counter(table, free, words.MINUTE)
    period = counter(table, free, words.PERIOD)
    if timing.period not in (None, hour):
        return
    named = [column for column in free if words.mentions(table.names[column], words.HOUR + words.TIME)]
    clocks = clocks or [column for column in named if table.holds(column, stamps.HOUR_RANGE.fullmatch)]
    if clocks and timing.period is None:
        timing.clock = [min(clocks, key=lambda column: is_end(table.names[column]))]
    elif hour is not None and minute is not None:
        timing.clock, timing.period = [hour, minute], None
    elif hour is not None and not words.mentions(table.names[hour], ("half", "quarter", "hh")):
        timing.period, timing.step = hour, HOUR
    else:
        timing.period = counter(table, free, ("time", "zeit", "uhrzeit")) if period is None else period
        if timing.period is None:
            timing.period = next((column for column in free[:8] if _numbers_the_day(table, timing, column)), None)


def is_end(name: str) -> bool:
    """Whether a heading is that of the ends of intervals."""
    return words.mentions(name, (*words.END, "endtime", "enddate")) and not words.mentions(name, words.START)


def counts(table: Table, column: int) -> bool:
    """Whether a column has small whole numbers."""
    return table.holds(column, lambda cell: re.fullmatch(r"\d{1,4}(?:\.0)?", cell))


def counter(table: Table, free: list[int], names: tuple[str, ...]) -> int | None:
    """The first column of small whole numbers whose heading has one of these words."""
    return next(
        (
            column
            for column in free
            if words.mentions(table.names[column], names)
            and not words.is_value(table.names[column])
            and counts(table, column)
        ),
        None,
    )


def _numbers_the_day(table: Table, timing: Timing, column: int) -> bool:
    """Whether a column counts up through the rows of each date, from 0 or 1 to about a day's number of intervals."""
    texts, days = table.sample[column], list(zip(*(table.sample[part] for part in timing.date), strict=True))
    if not all(map(str.isdecimal, texts)) or len({*days}) < 2:
        return False
    numbers = np.array(texts, float)
    is_same_day = np.array([one == other for one, other in pairwise(days)])
    counts_up = np.mean((np.diff(numbers) == 1) == is_same_day) > 0.95
    return bool(counts_up and numbers.min() <= 1 and np.ptp(numbers) + 1 in (24, 25, 48, 50, 96, 100))
