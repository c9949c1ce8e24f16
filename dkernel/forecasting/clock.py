"""The local calendar over a window of the grid."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Self

import holidays
import numpy as np

from dkernel.errors import InputError, suggest
from dkernel.timegrid import DAY, Grid


@dataclass(frozen=True)
class Clock:
    """Where each interval of a window falls on the local clock. A position counts from its start.

    Attributes
    ----------
    first : int
        The tick at position 0.
    day, slot : ndarray of shape (n_positions,)
        The local day, counted from the window's first, and the interval of that day by the clock.
        The repeated autumn hour has its slots twice.
    dates : ndarray of datetime64[D], shape (n_days,)
    at : ndarray of shape (n_days, slots)
        The position of each slot of each day; the first if it repeats, and -1 if there is none.
    region : str or None
        Whose public holidays count.
    """

    grid: Grid
    first: int
    day: np.ndarray
    slot: np.ndarray
    dates: np.ndarray
    at: np.ndarray
    region: str | None

    @classmethod
    def over(cls, grid: Grid, first: int, stop: int, region: str | None = None) -> Self:
        """The clock of ticks ``first:stop``."""
        date, seconds = np.divmod(grid.wall(np.arange(first, stop)), DAY)
        day, slot = date - date.min(), seconds // grid.step
        dates = np.arange(date.min(), date.max() + 1).astype("datetime64[D]")
        at = np.full((len(dates), grid.slots), -1)
        cells, positions = np.unique(day * grid.slots + slot, return_index=True)
        at.flat[cells] = positions
        return cls(grid, first, day, slot, dates, at, region)

    def __len__(self) -> int:
        return len(self.day)

    def weekday(self, shift: int = 0) -> np.ndarray:
        """For each day, the weekday `shift` days later; Monday is 0."""
        return (self.dates.astype(np.int64) + shift + 3) % 7

    def holiday(self, shift: int = 0) -> np.ndarray:
        """For each day, whether the day `shift` days later is a public holiday."""
        dates = self.dates + shift
        if self.region is None:
            return np.zeros(len(dates), bool)
        years = range(dates[0].item().year, dates[-1].item().year + 1)
        return np.isin(dates, np.array(list(holiday_calendar(self.region, years)), "datetime64[D]"))

    def day_off(self, shift: int = 0) -> np.ndarray:
        """For each day, whether the day `shift` days later is a holiday or in the region's weekend."""
        weekend = {5, 6} if self.region is None else holiday_calendar(self.region, range(0)).weekend
        return self.holiday(shift) | np.isin(self.weekday(shift), list(weekend))

    @cached_property
    def profile_cells(self) -> np.ndarray:
        """For each position, its index into a flattened profile of a working day and a day off."""
        return self.day_off()[self.day] * self.grid.slots + self.slot

    def by_day(self, series: np.ndarray) -> np.ndarray:
        """`series` as (n_days, slots), with NaN where a day lacks a slot."""
        return np.where(self.at >= 0, series[self.at], np.nan)


@cache
def holiday_calendar(region: str, years: range) -> holidays.HolidayBase:
    """The public holidays of a region such as "CH" or "GB-ENG"."""
    country, _, subdivision = region.upper().partition("-")
    try:
        calendar = holidays.country_holidays(country)
    except NotImplementedError:
        raise InputError(
            f'No public holidays are known for {region!r}. Use an ISO 3166 code such as "CH" or "GB-ENG".'
        ) from None
    known = {name.upper(): name for name in (*calendar.subdivisions, *calendar.subdivisions_aliases)}
    if subdivision and subdivision not in known:
        hint = suggest(f"{country}-{subdivision}", [f"{country}-{name}" for name in calendar.subdivisions])
        raise InputError(f"No public holidays are known for {region!r}. {hint}")
    return holidays.country_holidays(country, subdiv=known.get(subdivision), years=years)
