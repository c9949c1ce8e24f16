"""Averages of the same slot on earlier days, by the local clock, as they stood at each cutoff."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.plan import Plan

MEMORY_DAYS = 56
"""No average reaches further back, so a forecast needs only the end of the history."""

AVERAGES = (
    "slow",  # all days, with a half-life of two weeks
    "usual",  # working days for a working day and days off for a day off, one week
    "fast",  # all days, two and a half days
    "weekday",  # the same weekday, with a holiday counted as a Sunday, three weeks
    "week",  # the last seven days, equally
    "last",  # the latest day with a reading
    "before_last",
    "last_similar",
    "last_weekday",
)

_SORTED_DAYS = 14


class Lookback:
    """The weights of `AVERAGES` for a set of queries, shared by every series on one clock.

    A query is a slot of a target day, seen from a cutoff. Its averages depend on the cutoff only
    through the last day on which that slot had passed, so queries collapse onto a few (last day,
    target day) pairs for each day, and one small matrix product a pair serves all of its slots.

    Parameters
    ----------
    clock : Clock
    queries : list of (cutoff, day, slot) arrays

    Attributes
    ----------
    cells : list of ndarray
        For each array of queries, its indices into the tables that the methods return.
    """

    def __init__(self, clock: Clock, queries: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> None:
        self.clock = clock
        ages = [day - clock.day[cutoff] + (slot >= clock.slot[cutoff]) for cutoff, day, slot in queries]
        used = np.zeros((len(clock.dates), max(age.max(initial=0) for age in ages) + 1), bool)
        for (_, day, _), age in zip(queries, ages, strict=True):
            used[day, age] = True
        pair = np.cumsum(used).reshape(used.shape) - 1
        self.cells = [
            pair[day, age] * clock.grid.slots + slot for (_, day, slot), age in zip(queries, ages, strict=True)
        ]
        target_day, age = np.nonzero(used)
        self._unknown_from = target_day - age + 1
        self._weights = _weights(clock, target_day, self._unknown_from)

    def averages(self, series: np.ndarray) -> dict[str, np.ndarray]:
        """A flat table for each of `AVERAGES`, and the ``spread`` about the slow one.

        Gaps are skipped. An average with no reading in reach is the slow one, and that is zero.
        """
        days = self.clock.by_day(series.astype(np.float32, copy=False))
        known = ~np.isnan(days)
        values = np.where(known, days, 0)
        sums, weights = (self._weights @ self._windows(part, MEMORY_DAYS) for part in (values, known))
        slow = sums[:, 0] / (weights[:, 0] + 1e-12)
        means = (sums + 1e-9 * slow[:, None]) / (weights + 1e-9)
        squares = (self._weights[:, :1] @ self._windows(values**2, MEMORY_DAYS))[:, 0] / (weights[:, 0] + 1e-12)
        tables = {name: means[:, i].ravel() for i, name in enumerate(AVERAGES)}
        return tables | {"spread": np.sqrt(np.maximum(squares - slow**2, 0)).ravel()}

    def quartiles(self, series: np.ndarray, gap: np.ndarray) -> list[np.ndarray]:
        """Tables of the three quartiles of the last fortnight. The table `gap` stands in for gaps."""
        days = self._windows(self.clock.by_day(series.astype(np.float32, copy=False)), _SORTED_DAYS, np.nan)
        values = np.ascontiguousarray(days.transpose(0, 2, 1)).reshape(-1, _SORTED_DAYS)
        np.copyto(values, gap[:, None], where=np.isnan(values))
        values.sort(axis=1)
        middle = _SORTED_DAYS // 2
        return [
            values[:, middle // 2],
            (values[:, middle - 1] + values[:, middle]) / 2,
            values[:, ~(middle // 2)],
        ]

    def _windows(self, days: np.ndarray, length: int, padding: float = 0) -> np.ndarray:
        """The `length` days that end with each pair's last known one: (pairs, length, slots)."""
        padded = np.full((length + len(days), days.shape[1]), padding, np.float32)
        padded[length:] = days
        return sliding_window_view(padded, length, axis=0).transpose(0, 2, 1)[self._unknown_from]


def row_lookback(plan: Plan) -> Lookback:
    """The lookback whose queries are the rows of `plan`."""
    return Lookback(plan.clock, [(plan.cutoff, plan.clock.day[plan.target], plan.clock.slot[plan.target])])


def _weights(clock: Clock, target_day: np.ndarray, unknown_from: np.ndarray) -> np.ndarray:
    """Shape (pairs, len(AVERAGES), MEMORY_DAYS), oldest day first."""
    days = np.maximum(unknown_from[:, None] + np.arange(-MEMORY_DAYS, 0), 0)
    back = np.broadcast_to(np.arange(MEMORY_DAYS)[::-1], days.shape)
    off, weekday = clock.day_off(), np.where(clock.holiday(), 6, clock.weekday())
    similar, same_weekday = off[days] == off[target_day, None], weekday[days] == weekday[target_day, None]

    def latest(among: np.ndarray) -> np.ndarray:
        # Weights so steep that the newest reading dominates, yet an older one takes over in a gap.
        newer = np.cumsum(among[:, ::-1], axis=1)[:, ::-1] - among
        return (among & (newer < 8)) * 0.02**newer

    weights = {
        "slow": 0.5 ** (back / 14),
        "usual": similar * 0.5 ** (back / 7),
        "fast": 0.5 ** (back / 2.5),
        "weekday": same_weekday * 0.5 ** (back / 21),
        "week": back < 7,
        "last": latest(back >= 0),
        "before_last": latest(back >= 1),
        "last_similar": latest(similar),
        "last_weekday": latest(same_weekday),
    }
    return np.stack([weights[name] for name in AVERAGES], axis=1).astype(np.float32)
