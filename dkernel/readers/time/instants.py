"""A table's distinct stamps as instants in UTC."""

import re
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from dkernel.errors import InputError
from dkernel.readers import limits, words
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import Learnt
from dkernel.readers.options import ReadOptions
from dkernel.readers.time import stamps
from dkernel.readers.time.clocks import Clock
from dkernel.readers.time.periods import add_periods
from dkernel.readers.time.stamps import Stamps
from dkernel.readers.time.timing import Timing
from dkernel.readers.time.zones import candidates, mend_offsets
from dkernel.timegrid import DAY, HOUR, Span
from dkernel.wording import counted

_CER_DAY_ZERO = date(2008, 12, 31)


@dataclass
class Instants:
    """For each distinct stamp, in seconds since 1970.

    Attributes
    ----------
    texts : list of str
        As written, for messages.
    wall : ndarray
        What the clock showed; NaN for what is no time.
    earlier, later : ndarray
        The instants in UTC. They differ in the repeated autumn hour, and are NaN in the skipped spring one.
    is_local : bool
        Whether any stamp lacks an offset.
    ends : bool
        Whether they are the ends of their intervals.
    step : int or None
        The length of an interval, if the table states it.
    direction : float
        The share of stamps that are later than the one before them in the file.
    """

    texts: list[str]
    wall: np.ndarray
    earlier: np.ndarray
    later: np.ndarray
    is_local: bool
    ends: bool
    step: int | None
    direction: float
    note: str


def read_instants(
    keys: list[list[str]],
    counts: np.ndarray,
    table: Table,
    timing: Timing,
    clock: Clock,
    options: ReadOptions,
    learnt: Learnt,
) -> Instants:
    """Read the distinct cells of `timing.columns`. `counts` has the number of values at each stamp."""
    zone, pattern = clock.zone, options.time_format
    if shift := table.source.serial_shift:
        keys = [[_shifted(key[0], shift), *key[1:]] for key in keys]
    texts = [_formatted_text(key, timing, pattern) if pattern else _text(key, timing) for key in keys]
    found = stamps.parse(texts, options.dayfirst, learnt.dayfirst)
    learnt.dayfirst = {"day first": True, "month first": False}.get(found.note, learnt.dayfirst)
    width = len(timing.slots) or 1
    shown = [" ".join(key).strip() for key in keys for _ in range(width)]
    found.day, found.clock, found.offset = (np.repeat(part, width) for part in (found.day, found.clock, found.offset))
    _check_readable(shown, found.day, counts, table.titles(timing.columns), pattern)
    ends, step = False, timing.step or found.length

    if timing.slot_clocks:
        found.clock = np.tile(np.array(timing.slot_clocks, float), len(keys))
    elif timing.slots or timing.is_cer or (timing.period is not None and not found.clock.any()):
        step = add_periods(found, keys, counts, table, timing, zone, options)
    elif not (timing.is_paired or found.length):
        _close_days_at_midnight(found)
        timed = found.clock[~np.isnan(found.day)]
        has_no_midnight = (timed == DAY).any() and not (timed == 0).any()
        ends = options.stamps == "end" if options.stamps else has_no_midnight if timing.ends is None else timing.ends
        if ends and not (timed == DAY - 120).any():
            found.clock[np.isin(found.clock, (DAY - 60, DAY - 1))] = DAY

    wall = _without_jitter(found.day + found.clock, table.notes)
    if clock.offset is not None:
        found.offset[np.isnan(found.offset)] = clock.offset
    local = np.isnan(found.offset) & ~np.isnan(wall)
    if (
        local.any()
        and timing.period is None
        and not (timing.slots or timing.is_cer or options.timezone or options.clock)
    ):
        _check_all_local(shown, found.offset, local)
    if mended := mend_offsets(wall, found.offset):
        table.notes.append(
            f"replaced the offset of {counted(mended, 'time')} with that of the rows around: as written they conflict "
            "with other rows, and so they fill a gap"
        )
    earlier, later = wall - found.offset, wall - found.offset
    earlier[local], later[local] = candidates(wall[local], zone, ends)
    moves = np.diff(wall[~np.isnan(wall)])
    direction = 1.0 if timing.slots or not len(moves) else float(np.mean(moves >= 0))
    return Instants(shown, wall, earlier, later, bool(local.any()), bool(ends), step, direction, found.note)


def _shifted(text: str, days: int) -> str:
    whole, point, fraction = text.strip().partition(".")
    return f"{int(whole) + days}{point}{fraction}" if re.fullmatch(r"\d{5}", whole) else text


def _without_jitter(wall: np.ndarray, notes: list[str]) -> np.ndarray:
    """A logger stamps each reading when it comes in, a few seconds off the grid."""
    seen = np.unique(wall[~np.isnan(wall)])
    if len(seen) < 9 or np.mean(seen % 60 == 0) > 0.8:
        return wall
    usual = np.median(np.diff(seen)[np.diff(seen) > 30]) if np.ptp(seen) > 30 * len(seen) else 0
    for step in (60, 300, 600, 900, 1800, HOUR):
        rounded = np.round(wall / step) * step
        near = abs(rounded - wall) <= min(step / 5, 120)
        if abs(usual - step) <= step / 20 and np.mean(near[~np.isnan(wall)]) >= 0.9:
            notes.append(f"rounded the times to whole {Span(step)}, by at most {abs(rounded - wall)[near].max():.0f} s")
            return np.where(near, rounded, wall)
    return wall


def _formatted_text(key: list[str], timing: Timing, pattern: str) -> str:
    """As `_text`, where the cells of `timing.date` follow a pattern."""
    parts = len(timing.date)
    stamp = stamps.formatted(" ".join(cell.strip() for cell in key[:parts]), pattern)
    if not stamp.date:
        return ""
    if re.search("%[HI]", pattern):
        text = f"{stamp.date} {stamp.clock // HOUR:02.0f}:{stamp.clock % HOUR // 60:02.0f}:{stamp.clock % 60:02.0f}"
        hours, minutes = divmod(abs(stamp.offset) // 60, 60)
        offset = f"{'+-'[stamp.offset < 0]}{hours:02.0f}:{minutes:02.0f}" if stamp.offset == stamp.offset else ""
        return " ".join([text, offset, *key[parts:]]).strip()
    return _text([stamp.date, *key[parts:]], replace(timing, date=timing.date[:1]))


def _text(key: list[str], timing: Timing) -> str:
    """One stamp from the cells of a row's time columns."""
    if len(key) == 1 and not timing.is_cer:
        return key[0].strip()
    key = [cell.strip() for cell in key]
    if timing.is_cer:
        return str(_CER_DAY_ZERO + timedelta(int(key[0]) // 100)) if re.fullmatch(r"\d{3,5}", key[0]) else key[0]
    key = [cell.removesuffix(".0") for cell in key]
    day, clock = "-".join(key[: len(timing.date)]), key[len(timing.date) : len(timing.date) + len(timing.clock)]
    if clock and (hours := stamps.HOUR_RANGE.fullmatch(clock[0])):
        clock[0] = f"{hours[1]}:00 - {hours[2]}:00"
    if len(clock) > 1 and clock[0].isdigit():
        clock[:2] = [f"{clock[0]}:{clock[1]:0>2}"]
    if clock and not any(clock):
        return day if stamps.split(day).clock > 0 else ""
    if clock and stamps.is_clock(clock[0]):  # A spreadsheet's dates come with a midnight of their own.
        if stamps.is_numeric_stamp(day) and len(day) == 5:
            day = str(date(1899, 12, 30) + timedelta(int(day)))
        return day if (stamp := stamps.split(day)).clock > 0 else " ".join([stamp.date, *clock])
    return " ".join([day, *clock]) if timing.period is None else day


def _close_days_at_midnight(found: Stamps) -> None:
    """Read 00:00 as 24:00 where each day's rows run from 00:30 to 23:30 and then to 00:00 of the same date."""
    rows = np.flatnonzero(~np.isnan(found.day))
    forward = np.sign(np.diff(found.clock[rows])).sum()
    if 2 * abs(forward) > len(rows):
        rows = rows if forward > 0 else rows[::-1]
        day, clock = found.day[rows], found.clock[rows]
        closes = (clock[1:] == 0) & (clock[:-1] >= DAY - HOUR) & (day[1:] == day[:-1])
        if closes.any() and closes.sum() >= 0.9 * np.count_nonzero(clock == 0):
            found.clock[rows[clock == 0]] = DAY


def _check_readable(texts: list[str], day: np.ndarray, counts: np.ndarray, columns: str, pattern: str | None) -> None:
    """Refuse values at what looks like a time and is none. Words, as in a row of totals, are passed over."""
    low, high = (pd.Timestamp(year, 1, 1).timestamp() for year in limits.YEARS)
    day[(day < low) | (day >= high)] = np.nan
    for index in np.flatnonzero(np.isnan(day) & (counts > 0)):
        text = texts[index]
        is_bare_date = stamps.is_stamp(text) and np.isnan(stamps.split(text).clock) and "," in columns
        if re.search(r"\d", text) and not is_bare_date and not words.mentions(text, words.TOTAL):
            cure = (
                f"Check --time-format {pattern!r}"
                if pattern
                else "Write times like 2024-03-01 06:30, all in one order of day and month, or give --time-format, "
                "such as '%d%m%Y %H%M'"
            )
            raise InputError(
                f"{text[:60]!r} in {columns} is not a time between {limits.YEARS[0]} and {limits.YEARS[1]}. {cure}."
            )


def _check_all_local(texts: list[str], offset: np.ndarray, local: np.ndarray) -> None:
    if (aware := ~np.isnan(offset)).any():
        raise InputError(
            f"Some times have a UTC offset ({texts[aware.argmax()]!r}) and some do not ({texts[local.argmax()]!r}). "
            "Give the zone of the latter with --timezone."
        )
