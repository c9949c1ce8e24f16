"""The reference against which a day is judged: the accepted days before it.

A series' first `OPENING_DAYS` have none, so they are judged against each other, without those that stand apart.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

OPENING_DAYS = 28
FEWEST_DAYS = 3

_FAR_ABOVE = 20


def reference_max(
    table: np.ndarray, is_live: np.ndarray, days: int, opening: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """For each day of a batch of series, the largest of each column over the live `days` before it. NaN is skipped.

    `table` has the shape (n_days, n_series, n_columns), and `is_live` its first two axes. The first live days get
    what `opening` makes of their table.
    """
    n_days, n_series, n_columns = table.shape
    cells = (np.cumsum(is_live, axis=0) - is_live) * n_series + np.arange(n_series)
    # Each series' live days, one row down, so that a row stands for the days before it.
    result = np.full((n_days + 1, n_series, n_columns), np.nan)
    result.reshape(-1, n_columns)[cells[is_live] + n_series] = table[is_live]
    first, width = opening(result[1 : OPENING_DAYS + 1]), 1
    spare = np.empty_like(result)
    while width < min(days, n_days):
        shift = min(width, days - width)
        spare[:shift] = result[:shift]
        np.fmax(result[shift:], result[:-shift], out=spare[shift:])
        result, spare, width = spare, result, width + shift
    result[:OPENING_DAYS] = first
    return result.reshape(-1, n_columns).take(cells, axis=0)


def trailing_mean(values: np.ndarray, days: int, opening: float) -> np.ndarray:
    """For each value, the mean of the `days` before it; `opening` for the first ones."""
    total, stop = np.append(0, np.cumsum(values)), np.arange(len(values))
    start = np.maximum(stop - days, 0)
    return np.where(stop < OPENING_DAYS, opening, (total[stop] - total[start]) / np.maximum(stop - start, 1))


def robust_max(table: np.ndarray, ratio: float) -> np.ndarray:
    """Each column's largest value, without a few that are `ratio` times the rest, or many that are far above."""
    shape, table = table.shape[1:], table.reshape(len(table), -1)
    ranked, count = np.sort(table, axis=0), (table == table).sum(axis=0)
    above = count - 1 - np.arange(len(table))[:, None]
    is_last = above <= 0
    leap = np.where(above[:-1] <= np.maximum(count // 9, 1), ratio, _FAR_ABOVE)
    is_last[:-1] |= (ranked[1:] > leap * ranked[:-1]) & (ranked[:-1] > 0) & (2 * above[:-1] < count)
    return ranked[is_last.argmax(axis=0), np.arange(table.shape[1])].reshape(shape)


def reference_days(live: np.ndarray, day: int, days: int) -> np.ndarray:
    """Those of the sorted days `live` that `day` is judged against."""
    count = int(live.searchsorted(day))
    return live[:OPENING_DAYS] if count < OPENING_DAYS else live[max(count - days, 0) : count]


def row_means(table: np.ndarray) -> np.ndarray:
    """The mean of each row without its NaN, or NaN. A product is several times as fast as ``np.nanmean``."""
    weights = np.full(table.shape[1], 1 / table.shape[1])
    means = table @ weights
    if len(rows := np.isnan(means).nonzero()[0]):
        part = table[rows]
        known = part == part
        share = known @ weights
        means[rows] = np.where(known, part, 0) @ weights / np.where(share > 0, share, np.nan)
    return means


def median(values: np.ndarray) -> Any:
    """The lower median along the first axis without NaN, or NaN."""
    if values.ndim == 1:
        ranked = np.sort(values)
        return ranked[max(int(ranked.searchsorted(np.nan)) - 1, 0) // 2] if len(ranked) else np.float64(np.nan)
    columns = values.reshape(len(values), -1)
    middle = np.maximum((columns == columns).sum(axis=0) - 1, 0) // 2
    return np.sort(columns, axis=0)[middle, np.arange(len(middle))].reshape(values.shape[1:])
