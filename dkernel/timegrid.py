"""The regular UTC grid that readings live on, and spans of time."""

import re
from dataclasses import dataclass
from datetime import date
from typing import Any, Self
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from dkernel.errors import InputError, suggest

HOUR = 3600
DAY = 24 * HOUR
YEAR_DAYS = 365.2425
FEWEST_DAYS_FOR_SEASONS = 330
"""With less history than this, a yearly cycle could only be extrapolated."""

_UNITS = {"w": 7 * DAY, "d": DAY, "h": HOUR, "min": 60, "s": 1}


@dataclass(frozen=True)
class Span:
    """A length of time. Days follow the local clock, so "1d" may be 23 or 25 hours; "24h" never is."""

    seconds: int
    local: bool = False

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read a whole number and a unit: "30min", "24h", "7d", "2w"."""
        match = re.fullmatch(r"\s*(\d{1,7})\s*(w|d|h|min|s)\s*", str(text).lower())
        if not match:
            raise InputError(f'{text!r} is not a length of time. Write it like "30min", "24h" or "7d".')
        return cls(int(match[1]) * _UNITS[match[2]], local=match[2] in "wd")

    def __str__(self) -> str:
        units = ("d",) if self.local else ("h", "min", "s")
        return next(f"{self.seconds // _UNITS[u]}{u}" for u in units if self.seconds % _UNITS[u] == 0)


@dataclass(frozen=True)
class Grid:
    """Intervals of `step` seconds. Tick k is the one that starts k·step + phase seconds after 1970 UTC.

    Ticks are absolute, so adding earlier readings renumbers nothing.
    """

    step: int
    timezone: str = "UTC"
    phase: int = 0

    @property
    def slots(self) -> int:
        """Intervals in a day without a clock change."""
        return DAY // self.step

    def seconds(self, ticks: Any) -> Any:
        """The start of each interval, in seconds since 1970 UTC."""
        return ticks * self.step + self.phase

    def times(self, ticks: np.ndarray) -> pd.DatetimeIndex:
        """The start of each interval, in the grid's zone."""
        utc = pd.DatetimeIndex(self.seconds(np.asarray(ticks, np.int64)).astype("datetime64[s]"), tz="UTC")
        return utc.tz_convert(self.timezone)

    def time(self, tick: int) -> pd.Timestamp:
        """The start of one interval, in the grid's zone."""
        return self.times(np.array([tick]))[0]

    def wall(self, ticks: np.ndarray) -> np.ndarray:
        """What the local clock shows at the start of each interval, in seconds since 1970."""
        return self.times(ticks).tz_localize(None).to_numpy("datetime64[s]").astype(np.int64)

    def at_wall(self, wall: np.ndarray) -> np.ndarray:
        """The first tick at which the local clock has reached each of these times."""
        local = pd.DatetimeIndex(np.asarray(wall, np.int64).astype("datetime64[s]"))
        earlier = np.ones(len(local), bool)
        utc = local.tz_localize(self.timezone, ambiguous=earlier, nonexistent="shift_forward").tz_convert(None)
        return -((self.phase - utc.to_numpy("datetime64[s]").astype(np.int64)) // self.step)

    def steps(self, span: Span) -> int:
        """The intervals that cover `span` when the clock does not change."""
        return -(-span.seconds // self.step)

    def after(self, ticks: Any, span: Span, times: Any = 1) -> np.ndarray:
        """The ticks that lie `times` spans after these."""
        ticks = np.atleast_1d(ticks)
        if span.local:
            return np.where(times == 0, ticks, self.at_wall(self.wall(ticks) + span.seconds * times))
        return ticks + self.steps(span) * times

    def before(self, ticks: Any, span: Span) -> np.ndarray:
        """The ticks that lie `span` before these."""
        return self.after(ticks, span, -1)

    def every(self, first: int, span: Span, stop: int) -> np.ndarray:
        """Ticks `span` apart, from `first` and before `stop`."""
        ticks = self.after(first, span, np.arange((stop - first + self.slots) // self.steps(span) + 1))
        return ticks[ticks < stop]

    def tick(self, when: str | date, name: str) -> int:
        """The tick that starts at `when`, a local time unless it has an offset. `name` is for errors."""
        try:
            if isinstance(when, str) and not re.match(r"\s*\d{4}-\d\d-\d\d", when):
                raise ValueError(when)
            stamp = pd.Timestamp(when)
        except (ValueError, TypeError):
            raise InputError(f"{name} {when!r} is not a time. Write it like 2024-03-01T06:00.") from None
        if stamp.tzinfo is None:
            if stamp == stamp.normalize():  # A day starts at its first interval, even with no midnight.
                return int(self.at_wall(np.array([stamp.timestamp()]))[0])
            stamp = stamp.tz_localize(self.timezone, ambiguous="NaT", nonexistent="NaT")
            if stamp is pd.NaT:
                raise InputError(
                    f"{name} {when} is skipped or repeated by a clock change in {self.timezone}. "
                    "Add its UTC offset, as in 2024-10-27T02:30+01:00."
                )
        tick, rest = divmod(stamp.timestamp() - self.phase, self.step)
        if rest:
            raise InputError(
                f"{name} {when} is not the start of a {Span(self.step)} interval. "
                f"The one before it starts at {self.time(int(tick)).isoformat()}."
            )
        return int(tick)


def check_timezone(name: str) -> str:
    """`name`, if it is an IANA time zone."""
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        zones = sorted(available_timezones())
        cities = [zone for zone in zones if zone.lower().endswith(name.lower().rpartition("/")[2])]
        hint = f"Did you mean {cities[0]!r}?" if name and cities else suggest(name, zones)
        raise InputError(f"{name!r} is not a time zone. {hint}") from None
    return name
