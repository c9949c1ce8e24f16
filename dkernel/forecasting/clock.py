"""The local calendar over a window of the grid."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, Self

import holidays
import numpy as np

from dkernel.errors import InputError, suggest
from dkernel.timegrid import DAY, Grid


class DaysOff(NamedTuple):
    """A job's own holidays, as days since 1970, and whether a lone working day between two days off is one too."""

    days: tuple[int, ...] = ()
    bridges: bool = False


_NONE = DaysOff()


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
    days_off : DaysOff
    """

    grid: Grid
    first: int
    day: np.ndarray
    slot: np.ndarray
    dates: np.ndarray
    at: np.ndarray
    region: str | None
    days_off: DaysOff

    @classmethod
    def over(cls, grid: Grid, first: int, stop: int, region: str | None = None, days_off: DaysOff = _NONE) -> Self:
        """The clock of ticks ``first:stop``."""
        date, seconds = np.divmod(grid.wall(np.arange(first, stop)), DAY)
        day, slot = date - date.min(), seconds // grid.step
        dates = np.arange(date.min(), date.max() + 1).astype("datetime64[D]")
        at = np.full((len(dates), grid.slots), -1)
        cells, positions = np.unique(day * grid.slots + slot, return_index=True)
        at.flat[cells] = positions
        return cls(grid, first, day, slot, dates, at, region, days_off)

    def moved(self, first: int, stop: int) -> Self:
        """The clock of other ticks, with the same holidays."""
        return self.over(self.grid, first, stop, self.region, self.days_off)

    def __len__(self) -> int:
        return len(self.day)

    def weekday(self, shift: int = 0) -> np.ndarray:
        """For each day, the weekday `shift` days later; Monday is 0."""
        return (self.dates.astype(np.int64) + shift + 3) % 7

    def holiday(self, shift: int = 0) -> np.ndarray:
        """For each day, whether the day `shift` days later is a public holiday or one of the job's own."""
        if not self.days_off.bridges:
            return self._listed(shift)
        before, own, after = (self._listed(shift + days) | self._weekend(shift + days) for days in (-1, 0, 1))
        return self._listed(shift) | (before & ~own & after)

    def day_off(self, shift: int = 0) -> np.ndarray:
        """For each day, whether the day `shift` days later is a holiday or in the region's weekend."""
        return self.holiday(shift) | self._weekend(shift)

    @property
    def has_holidays(self) -> bool:
        """Whether any day can be a holiday."""
        return bool(self.region or self.days_off.days)

    def _listed(self, shift: int) -> np.ndarray:
        dates = self.dates + shift
        listed = (
            np.isin(dates.astype(np.int64), self.days_off.days) if self.days_off.days else np.zeros(len(dates), bool)
        )
        if self.region is None:
            return listed
        years = range(dates[0].item().year, dates[-1].item().year + 1)
        return listed | np.isin(dates, np.array(list(holiday_calendar(self.region, years)), "datetime64[D]"))

    def _weekend(self, shift: int) -> np.ndarray:
        weekend = {5, 6} if self.region is None else holiday_calendar(self.region, range(0)).weekend
        return np.isin(self.weekday(shift), list(weekend))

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
