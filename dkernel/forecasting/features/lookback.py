"""Averages of the same slot on earlier days, by the local clock, as they stood at each cutoff."""

from functools import cache

import numpy as np

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.features.calendar import day_columns
from dkernel.forecasting.plan import Plan, layout_only

MEMORY_DAYS = 56
"""No average reaches further back, so a forecast needs only the end of the history."""

AVERAGES = (
    "slow",  # all days, with a half-life of two weeks
    "baseline",  # working days for a working day and days off for a day off, one week
    "fast",  # all days, two and a half days
    "weekday",  # the same weekday, with a holiday counted as a Sunday, three weeks
    "week",  # the last seven days, equally
    "last",  # the latest day with a reading
    "before_last",
    "last_similar",
    "last_weekday",
)

_SORTED_DAYS = 14
_BLOCK_PAIRS = 16
_LARGEST = 1e15


class Lookback:
    """The weights of `AVERAGES` for a set of queries, shared by every series on one clock.

    A query is a slot of a target day, seen from a cutoff. Its averages depend on the cutoff only
    through the last day on which that slot had passed, so queries collapse onto a few (last day,
    target day) pairs for each day, and one matrix product serves all the slots of a block of pairs.

    Parameters
    ----------
    clock : Clock
    queries : list of (cutoff, day, slot) arrays
    names : tuple of str
        Those of `AVERAGES` that are wanted, starting with "slow".

    Attributes
    ----------
    cells : list of ndarray
        For each array of queries, its indices into the tables that the methods return.
    """

    def __init__(
        self, clock: Clock, queries: list[tuple[np.ndarray, np.ndarray, np.ndarray]], names: tuple[str, ...] = AVERAGES
    ) -> None:
        self.clock, self._names = clock, names
        ages = [day - clock.day[cutoff] + (slot >= clock.slot[cutoff]) for cutoff, day, slot in queries]
        used = np.zeros((len(clock.dates), max(age.max(initial=0) for age in ages) + 1), bool)
        for (_, day, _), age in zip(queries, ages, strict=True):
            used[day, age] = True
        pair = np.cumsum(used).reshape(used.shape) - 1
        self.cells = [
            pair[day, age] * clock.grid.slots + slot for (_, day, slot), age in zip(queries, ages, strict=True)
        ]
        target_day, age = np.nonzero(used)
        # The last pair is repeated to fill the last block.
        size = max(min(_BLOCK_PAIRS, len(age)), 1)
        target_day, age = (np.pad(values, (0, -len(age) % size), "edge") for values in (target_day, age))
        unknown_from = target_day - age + 1
        # Only the days in reach are laid out. A position of −1 stands for a gap.
        first, stop = unknown_from.min(), unknown_from.max() + MEMORY_DAYS
        self._positions = np.pad(clock.at, ((MEMORY_DAYS, 0), (0, 0)), constant_values=-1)[first:stop]
        self._unknown_from = unknown_from - first
        weights = _weights(clock, target_day, unknown_from)[[AVERAGES.index(name) for name in names]]
        self._days, self._weights = _in_blocks(self._unknown_from.reshape(-1, size), weights)
        self._weights_without_gaps = self._weights @ np.ones((*self._days.shape, clock.grid.slots), np.float32)

    def averages(self, series: np.ndarray, *, spread: bool = True) -> dict[str, np.ndarray]:
        """A flat table for each of the averages and, if it is wanted, the ``spread`` about the slow one.

        Gaps are skipped. An average with no reading in reach is the slow one, and that is zero.
        """
        days = self._by_day(series)
        gaps, weights = np.isnan(days), self._weights_without_gaps
        if gaps.any():
            days[gaps] = 0
            weights = self._weights @ (~gaps).astype(np.float32)[self._days]
        # A block holds days after some of its cutoffs. Their weight is zero, so their squares must be finite.
        values = days.clip(-_LARGEST, _LARGEST)[self._days]
        sums, weights = (part.reshape(len(self._names), -1) for part in (self._weights @ values, weights))
        slow_weight = weights[0] + 1e-12
        slow = sums[0] / slow_weight
        sums += 1e-9 * slow
        sums /= weights + 1e-9
        tables = dict(zip(self._names, sums, strict=True))
        if spread:
            squares = (self._weights[0] @ values**2).ravel() / slow_weight
            tables["spread"] = np.sqrt(np.maximum(squares - slow**2, 0))
        return tables

    def quartiles(self, series: np.ndarray, gap: np.ndarray) -> list[np.ndarray]:
        """Tables of the three quartiles of the last fortnight. The table `gap` stands in for gaps."""
        days = self._by_day(series)[self._unknown_from + np.arange(MEMORY_DAYS - _SORTED_DAYS, MEMORY_DAYS)[:, None]]
        days = days.reshape(_SORTED_DAYS, -1)
        np.copyto(days, gap, where=np.isnan(days))
        ranked = _sorted(days)
        middle = _SORTED_DAYS // 2
        return [ranked[middle // 2], (ranked[middle - 1] + ranked[middle]) / 2, ranked[~(middle // 2)]]

    def _by_day(self, series: np.ndarray) -> np.ndarray:
        """A row for each day from `MEMORY_DAYS` before the first that is unknown to some query."""
        return np.concatenate([series, [np.nan]], dtype=np.float32).take(self._positions)


@layout_only
def row_lookback(plan: Plan) -> Lookback:
    """The lookback whose queries are the rows of `plan`."""
    return Lookback(plan.clock, [(plan.cutoff, plan.clock.day[plan.target], plan.clock.slot[plan.target])])


def _in_blocks(starts: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The days that each block of pairs spans, and its weights over them: (averages, blocks, pairs, days).

    `starts` has a row for each block, with its pairs' first days.
    """
    first, last = starts.min(axis=1, keepdims=True), starts.max(axis=1, keepdims=True)
    width = (last - first).max() + MEMORY_DAYS
    spread = np.zeros((len(weights), starts.size, width), np.float32)
    columns = (starts - first).reshape(-1, 1) + np.arange(MEMORY_DAYS)
    spread[:, np.arange(len(columns))[:, None], columns] = weights
    days = np.minimum(first + np.arange(width), last + MEMORY_DAYS - 1)
    return days, spread.reshape(len(weights), *starts.shape, width)


def _sorted(rows: np.ndarray) -> list[np.ndarray]:
    """Sort each column, overwriting `rows`. Where the rows are long, swapping them whole beats ``np.sort``."""
    if rows.shape[1] < 1000:
        return list(np.sort(rows, axis=0))
    ranked, spare = list(rows), np.empty_like(rows[0])
    for low, high in _sorting_network(len(rows)):
        np.minimum(ranked[low], ranked[high], out=spare)
        np.maximum(ranked[low], ranked[high], out=ranked[high])
        ranked[low], spare = spare, ranked[low]
    return ranked


@cache
def _sorting_network(n: int) -> list[tuple[int, int]]:
    """The pairs that Batcher's odd-even merge sort compares, in order."""
    widths = [2**power for power in range((n - 1).bit_length())]
    return [
        (i, i + gap)
        for level, width in enumerate(widths)
        for gap in widths[level::-1]
        for start in range(gap % width, n - gap, 2 * gap)
        for i in range(start, min(start + gap, n - gap))
        if i // (2 * width) == (i + gap) // (2 * width)
    ]


def _weights(clock: Clock, target_day: np.ndarray, unknown_from: np.ndarray) -> np.ndarray:
    """Shape (len(AVERAGES), pairs, MEMORY_DAYS), oldest day first."""
    days = np.maximum(unknown_from[:, None] + np.arange(-MEMORY_DAYS, 0), 0)
    back = np.broadcast_to(np.arange(MEMORY_DAYS)[::-1], days.shape)
    off, weekday = day_columns(clock, slice(None), "day_off", "day_type").values()
    similar, same_weekday = off[days] == off[target_day, None], weekday[days] == weekday[target_day, None]

    def latest(among: np.ndarray) -> np.ndarray:
        # Weights so steep that the newest reading dominates, yet an older one takes over in a gap.
        newer = np.cumsum(among[:, ::-1], axis=1)[:, ::-1] - among
        return (among & (newer < 8)) * 0.02**newer

    weights = {
        "slow": 0.5 ** (back / 14),
        "baseline": similar * 0.5 ** (back / 7),
        "fast": 0.5 ** (back / 2.5),
        "weekday": same_weekday * 0.5 ** (back / 21),
        "week": back < 7,
        "last": latest(back >= 0),
        "before_last": latest(back >= 1),
        "last_similar": latest(similar),
        "last_weekday": latest(same_weekday),
    }
    return np.stack([weights[name] for name in AVERAGES])
