"""Local times across the changes of the clocks."""

from itertools import pairwise

import numpy as np
import pandas as pd

from dkernel.errors import InputError
from dkernel.timegrid import DAY, HOUR


def candidates(wall: np.ndarray, zone: str, ends: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The earliest and latest instants at which the clock showed `wall`; NaN if it never did.

    An interval that ends just as the clocks change may be stamped by the old clock or by the new.
    """
    earlier, later = _localize(wall, zone)
    if ends:
        old_earlier, old_later = _localize(wall - 1, zone)
        earlier, later = np.fmin(earlier, old_earlier + 1), np.fmax(later, old_later + 1)
    return earlier, later


def is_second_pass(series: np.ndarray, wall: np.ndarray, values: np.ndarray, zone: str, ends: bool) -> np.ndarray:
    """For rows in the repeated hour, oldest first: whether each belongs to the hour's second run."""
    rows = pd.DataFrame({"series": series, "wall": wall, "day": (wall + 12 * HOUR) // DAY, "value": values})
    rows["value"] = rows["value"].fillna(np.inf)
    same = rows.groupby(["series", "wall"])["value"]
    is_like_first = rows["value"] == same.transform("first")
    is_last = same.cumcount(ascending=False) == 0
    twice = ~is_like_first | (is_last & (same.transform("nunique") == 1))
    # A stamp that comes once belongs to the second run if the clock has gone back by then.
    went_back = rows.groupby(["series", "day"])["wall"].diff() < 0
    once = went_back.groupby([rows["series"], rows["day"]]).cummax().to_numpy()
    if ends:
        once = once | np.equal(*_localize(wall, zone))
    return np.where(same.transform("size") > 1, twice, once)


def mend_offsets(wall: np.ndarray, offset: np.ndarray) -> int:
    """Correct slips in the offsets of distinct stamps, in the file's order, and count them.

    A slip is a short stretch with another offset than the stamps on both sides, which lands on other
    stamps' instants, and which with their offset lies between those two.
    """
    starts = np.flatnonzero(np.diff(offset) != 0) + 1
    if not 0 < len(starts) <= len(offset) // 100:
        return 0
    instants, counts = np.unique(wall - offset, return_counts=True)
    mended = 0
    for start, stop in pairwise(starts.tolist()):
        moves = np.sign(np.diff(wall[start - 1 : stop + 1]))
        collides = np.isin(wall[start:stop] - offset[start], instants[counts > 1]).any()
        is_free = not np.isin(wall[start:stop] - offset[stop], instants).all()
        if offset[start - 1] == offset[stop] and collides and is_free and abs(moves.sum()) == len(moves) <= 100:
            offset[start:stop], mended = offset[stop], mended + stop - start
    return mended


def number_the_day(
    day: np.ndarray, numbers: np.ndarray, used: np.ndarray, step: int, zone: str
) -> tuple[np.ndarray, np.ndarray]:
    """The time of day and the offset of intervals that are numbered from 0 in each day.

    On the days of a change some publishers count the intervals that pass (46 or 50 half-hours),
    and others keep to the clock's 48. The offset is NaN where the clock counts.
    """
    clock, offset = numbers * step, np.full(len(day), np.nan)
    days = np.unique(day[used & ~np.isnan(day)])
    starts, stops = (np.fmin(*candidates(days + shift, zone, ends=True)) for shift in (0, DAY))
    for midnight, start, length in zip(
        *(part[stops - starts != DAY] for part in (days, starts, stops - starts)), strict=True
    ):
        rows = day == midnight
        seen = np.unique(numbers[rows & used])
        if len(seen) * step == length:
            clock[rows] = np.searchsorted(seen, numbers[rows]) * step
        elif not (seen[-1] * step >= DAY if length > DAY else seen[-1] * step < length):
            continue
        offset[rows] = midnight - start
        clock[rows & (clock >= length)] = np.nan
    beyond = np.isnan(offset) & (clock >= DAY)
    if (unexplained := beyond & used & is_autumn_night(day) & (clock < DAY + HOUR)).any():
        raise InputError(
            f"{pd.Timestamp(day[unexplained.argmax()], unit='s').date()} has 25 hours in the file but not in {zone}. "
            "Give the file's zone with --timezone."
        )
    clock[beyond] = np.nan
    return clock, offset


def is_autumn_night(wall: np.ndarray) -> np.ndarray:
    """Whether each time is in the small hours of a Sunday on which Europe, America or Australia puts clocks back."""
    times = pd.DatetimeIndex(np.nan_to_num(wall).astype(np.int64).astype("datetime64[s]"))
    week = ((times.month == 10) & (times.day > 24)) | (times.month.isin([4, 11]) & (times.day <= 7))
    return np.asarray(week & (times.day_of_week == 6) & (times.hour <= 4))


def _localize(wall: np.ndarray, zone: str) -> tuple[np.ndarray, np.ndarray]:
    local = pd.DatetimeIndex(wall.astype(np.int64).astype("datetime64[s]"))
    first, second = (
        local.tz_localize(zone, ambiguous=np.full(len(local), summer), nonexistent="NaT").tz_convert(None)
        for summer in (True, False)
    )
    one, other = ((utc.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "s") for utc in (first, second))
    return np.minimum(one, other), np.maximum(one, other)
