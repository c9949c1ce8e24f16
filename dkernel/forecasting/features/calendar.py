"""The calendar columns of every model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dkernel.forecasting.clock import Clock
from dkernel.timegrid import YEAR_DAYS

_BY_DAY: dict[str, Callable[[Clock], Any]] = {
    "day_off": lambda clock: clock.day_off(),
    "after_day_off": lambda clock: clock.day_off(-1),
    "before_day_off": lambda clock: clock.day_off(1),
    "holiday": lambda clock: clock.holiday(),
    "week_after_holiday": lambda clock: clock.holiday(-7),
    "near_holiday": lambda clock: sum(0.7**k * (clock.holiday(k) * 1 + clock.holiday(-k)) for k in range(1, 5)),
    "nearest_holiday": lambda clock: np.max([0.75 ** abs(k) * clock.holiday(k) for k in range(-4, 5)], axis=0),
    "day_type": lambda clock: np.where(clock.holiday(), 6, clock.weekday()),  # A holiday counts as a Sunday.
    "week_sin": lambda clock: np.sin(2 * np.pi * clock.weekday() / 7),
    "week_cos": lambda clock: np.cos(2 * np.pi * clock.weekday() / 7),
    "year_sin": lambda clock: np.sin(2 * np.pi * clock.dates.astype(np.int64) / YEAR_DAYS),
    "year_cos": lambda clock: np.cos(2 * np.pi * clock.dates.astype(np.int64) / YEAR_DAYS),
}


def day_columns(clock: Clock, days: np.ndarray | slice, *names: str) -> dict[str, np.ndarray]:
    """The columns `names` on these days of the clock."""
    return {name: _BY_DAY[name](clock)[days] for name in names}


def daily_harmonics(clock: Clock, positions: np.ndarray | slice, count: int = 2) -> dict[str, np.ndarray]:
    """The sine and the cosine of the time of day, and of its multiples up to `count`."""
    phase = 2 * np.pi * clock.slot[positions] / clock.grid.slots
    periods = enumerate(["day", "half_day", *(f"day/{k}" for k in range(3, count + 1))], start=1)
    return {f"{period}_{wave.__name__}": wave(k * phase) for k, period in periods for wave in (np.sin, np.cos)}
