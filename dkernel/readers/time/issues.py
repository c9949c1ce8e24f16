"""The times at which forecasts were made."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from dkernel.errors import InputError
from dkernel.readers import words
from dkernel.readers.containers.tables import Table
from dkernel.readers.time import stamps
from dkernel.readers.time.clocks import Clock
from dkernel.readers.time.instants import Instants
from dkernel.readers.time.timing import Timing
from dkernel.readers.time.zones import candidates
from dkernel.timegrid import DAY, HOUR


def read_issues(texts: list[str], column: str, clock: Clock, dayfirst: bool | None) -> np.ndarray:
    """The instants at which forecasts were made, or NaN for none. In a repeated hour the later one is safe."""
    distinct, inverse = np.unique([text.strip() for text in texts], return_inverse=True)
    found = stamps.parse(distinct.tolist(), dayfirst)
    for text in distinct[np.isnan(found.day)].tolist():
        if re.search(r"\d", text):
            raise InputError(f"{text[:60]!r} in {column!r} is not a time. Write issue times like 2024-03-01 06:30.")
    wall = found.day + found.clock
    instants = wall - np.where(np.isnan(found.offset) & (clock.offset is not None), clock.offset or 0, found.offset)
    local = np.isnan(instants) & ~np.isnan(wall)
    later, after_the_gap = (candidates(wall[local] + shift, clock.zone)[1] for shift in (0, HOUR))
    instants[local] = np.where(np.isnan(later), after_the_gap, later)
    return instants[inverse]


def after_leads(issues: Instants, leads: list[str], heading: str) -> Instants:
    """The instants that lie so many hours after the issue times, or the minutes or days that `heading` names."""
    unit = (
        60
        if words.mentions(heading, (*words.MINUTE, "minutes"))
        else DAY
        if words.mentions(heading, ("day", "days"))
        else HOUR
    )
    seconds = pd.to_numeric(pd.Series(leads), errors="coerce").to_numpy(float) * unit
    return replace(issues, wall=issues.wall + seconds, earlier=issues.later + seconds, later=issues.later + seconds)


def find_issued(table: Table, timing: Timing, dates: list[int]) -> int | None:
    """Another column of times, which are mostly earlier than the values' own, and by a lead that varies."""
    for column in (column for column in dates if column not in timing.columns):
        pairs = zip(_rough_times(table, timing.date[0]), _rough_times(table, column), strict=True)
        leads = np.array([own - other for own, other in pairs if own == own and other == other])
        if not len(leads):
            continue
        is_named = words.mentions(table.names[column], words.ISSUED + words.NOT_THE_READING)
        is_ahead = np.mean(leads > 0) > 0.5
        if is_ahead and (is_named or (np.ptp(leads) > DAY and len({*table.sample[column]}) > 1)):
            return column
    return None


def _rough_times(table: Table, column: int) -> np.ndarray:
    found = stamps.parse(table.sample[column], None, usual=True)
    return found.day + found.clock - np.nan_to_num(found.offset)
