"""The reference against which a day is judged: the accepted days before it.

A series' first `OPENING_DAYS` have none, so they are judged against each other, without those that stand apart.
"""

from typing import Any

import numpy as np

OPENING_DAYS = 28
FEWEST_DAYS = 3

_FAR_ABOVE = 20


def trailing_max(table: np.ndarray, days: int, opening: np.ndarray) -> np.ndarray:
    """For each row, the largest of the `days` rows before it; `opening` for the first rows. NaN is skipped."""
    if len(table) <= OPENING_DAYS:
        return np.broadcast_to(opening, table.shape)
    result, width = np.empty_like(table), 1
    result[:1], result[1:] = np.nan, table[:-1]
    while width < days:
        shift = min(width, days - width)
        result[shift:] = np.fmax(result[shift:], result[:-shift])
        width += shift
    result[:OPENING_DAYS] = opening
    return result


def trailing_mean(values: np.ndarray, days: int, opening: float) -> np.ndarray:
    """For each value, the mean of the `days` before it; `opening` for the first ones."""
    total, stop = np.append(0, np.cumsum(values)), np.arange(len(values))
    start = np.maximum(stop - days, 0)
    return np.where(stop < OPENING_DAYS, opening, (total[stop] - total[start]) / np.maximum(stop - start, 1))


def robust_max(table: np.ndarray, ratio: float) -> np.ndarray:
    """Each column's largest value, without a few that are `ratio` times the rest, or many that are far above."""
    ranked, count = np.sort(table, axis=0), (table == table).sum(axis=0)
    above = count - 1 - np.arange(len(table))[:, None]
    is_last = above <= 0
    leap = np.where(above[:-1] <= np.maximum(count // 9, 1), ratio, _FAR_ABOVE)
    is_last[:-1] |= (ranked[1:] > leap * ranked[:-1]) & (ranked[:-1] > 0) & (2 * above[:-1] < count)
    return ranked[is_last.argmax(axis=0), np.arange(table.shape[1])]


def reference_days(live: np.ndarray, day: int, days: int) -> np.ndarray:
    """Those of the sorted days `live` that `day` is judged against."""
    count = int(np.searchsorted(live, day))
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
    middle = np.maximum(np.count_nonzero(~np.isnan(values), axis=0, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=0), middle, axis=0)[0]
