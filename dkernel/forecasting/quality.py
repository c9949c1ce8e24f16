"""Readings that a model should not learn from.

Both rules compare a meter with its own habits, because one meter's fault is another's routine: empty
homes use nothing for weeks, coarse meters repeat themselves, and prices leap.
"""

import numpy as np

from dkernel.timegrid import HOUR, Grid

_FLAT_DAYS = 2
_JITTER = 1e-4  # of the 99th percentile of the changes between readings
_HABIT = 0.02  # of the readings outside flat lines
_SPIKE_RATIO = 4
_RAREST = 500  # At most one reading in this many is a spike.


def flagged(load: np.ndarray, grid: Grid) -> np.ndarray:
    """Whether each reading lies in a flat line or is a spike. Training leaves these out."""
    return flat_lines(load, grid) | spikes(load, grid)


def flat_lines(load: np.ndarray, grid: Grid) -> np.ndarray:
    """Whether each reading is in two days' worth or more of one value at which the meter does not otherwise rest."""
    known, flags = ~np.isnan(load), np.zeros(len(load), bool)
    values, shortest = load[known], _FLAT_DAYS * grid.slots
    if len(values) < shortest:
        return flags
    changes = np.abs(np.diff(values))
    # Most meters leave here: a flat line would cover a whole one of these blocks, each half its length.
    blocks = changes[: len(changes) // (shortest // 2) * (shortest // 2)].reshape(-1, shortest // 2)
    if blocks.max(axis=1).min() > _JITTER * changes.max():
        return flags
    # A dead sensor's last digits may flicker. A percentile keeps one wild reading from setting the scale.
    rank = len(changes) // 100 + 1
    jitter = _JITTER * np.partition(changes, -rank)[-rank]
    repeats = np.append(False, changes <= jitter)
    starts = np.flatnonzero(~repeats)
    lengths = np.diff(starts, append=len(values))
    is_long = lengths >= shortest
    if not is_long.any():
        return flags
    levels, short = values[starts], ~is_long
    for run in np.flatnonzero(is_long):
        resting = (lengths[short & (np.abs(levels - levels[run]) <= jitter)] - 1).sum()
        is_long[run] = resting <= _HABIT * lengths[short].sum()
    flags[known] = np.repeat(is_long, lengths)
    return flags


def spikes(load: np.ndarray, grid: Grid) -> np.ndarray:
    """Whether each reading is a brief leap, four times as far from the median as any ordinary reading."""
    values = load[~np.isnan(load)]
    if len(values) < 2 * grid.slots:
        return np.zeros(len(load), bool)
    median = np.median(values[:: len(values) // 1000 | 1])
    count = max(len(values) // _RAREST, 3) + 1
    farthest = np.sort(np.partition(np.abs(values - median), -count)[-count:])
    # A heavy tail, as of prices, thins out gradually; faults stand apart from it.
    breaks = np.flatnonzero((farthest[1:] > _SPIKE_RATIO * farthest[:-1]) & (farthest[:-1] > 0))
    if not len(breaks):
        return np.zeros(len(load), bool)
    flags = np.abs(load - median) > farthest[breaks[0]]
    starts, stops = runs(flags)
    for start, stop in zip(starts, stops, strict=True):
        flags[start:stop] = stop - start <= max(2, HOUR // grid.step)
    return flags


def runs(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each stretch of True starts, and where it stops."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2]
