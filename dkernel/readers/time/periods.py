"""Intervals that are numbered within their day."""

import numpy as np
import pandas as pd

from dkernel.errors import InputError
from dkernel.readers import words
from dkernel.readers.containers.tables import Table
from dkernel.readers.options import ReadOptions
from dkernel.readers.time.stamps import Stamps
from dkernel.readers.time.timing import Timing
from dkernel.readers.time.zones import number_the_day
from dkernel.timegrid import DAY, HOUR


def add_periods(
    found: Stamps,
    keys: list[list[str]],
    counts: np.ndarray,
    table: Table,
    timing: Timing,
    zone: str,
    options: ReadOptions,
) -> int | None:
    """Set the clock from the number of each interval within its day, and return the step."""
    if timing.slots:
        numbers = np.tile(np.arange(len(timing.slots), dtype=float), len(keys))
    else:
        numbers = pd.to_numeric(pd.Series([key[-1].strip() for key in keys]), errors="coerce").to_numpy(
            float, copy=True
        )
        numbers = numbers % 100 if timing.is_cer else numbers
        found.day[np.isnan(numbers)] = np.nan
        if not len(seen := numbers[~np.isnan(found.day)]):
            return None
        if seen.max() > 300:  # 0030 to 2400
            found.clock = (numbers // 100 * 60 + numbers % 100) * 60
            step = int(np.gcd.reduce(found.clock[~np.isnan(found.day)].astype(int)))
            found.clock -= step * (options.stamps == "end" or (seen.max() == 2400 and seen.min() > 0))
            return step
        is_hour = timing.period is not None and words.mentions(table.names[timing.period], words.HOUR)
        may_be_start = is_hour and seen.max() < 24 and not (options.stamps == "end" or timing.ends)
        numbers -= not (seen.min() == 0 or (may_be_start and (seen.min() > 1 or options.stamps == "start")))
    step = timing.step or _step_of(np.nanmax(numbers) + 1, options)
    found.clock, found.offset = number_the_day(found.day, numbers, counts > 0, step, zone)
    return step


def _step_of(most: float, options: ReadOptions) -> int:
    for step in (HOUR, 1800, 900, 600, 300):
        if abs(most * step - DAY) <= HOUR:
            return step
    if options.step is None:
        raise InputError(f"Its intervals are numbered up to {most:.0f}, which does not show their length. Give --step.")
    return options.step
