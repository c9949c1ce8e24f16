"""Covariates that take only a few values, as most tariffs do.

No data hold a model in place between such levels, so it is asked only about the levels themselves.
"""

import numpy as np

_MOST_LEVELS = 10
_RAREST_LEVEL = 0.005
_SHARE_AT_LEVELS = 0.9  # Interpolation onto the load's grid leaves some values in between.


def levels_of(series: np.ndarray) -> np.ndarray | None:
    """The common values and the two extremes, if nearly all of `series` has one of a few values."""
    values, counts = np.unique(series[~np.isnan(series)], return_counts=True)
    common = counts >= _RAREST_LEVEL * counts.sum()
    if common.sum() > _MOST_LEVELS or counts[common].sum() < _SHARE_AT_LEVELS * counts.sum():
        return None
    return np.union1d(values[common], values[[0, -1]])


def onto_levels(values: np.ndarray, shift: np.ndarray, levels: np.ndarray | None, draws: np.ndarray) -> np.ndarray:
    """`shift`, lengthened or shortened at random so that each value that it moves lands on a level.

    With `draws` uniform on [0, 1) the mean shift is unchanged, so the mean response follows the
    straight line from level to level.
    """
    if levels is None:
        return shift
    place = np.interp(np.nan_to_num(values + shift), levels, np.arange(len(levels)))
    return np.where(
        shift == 0, 0, np.nan_to_num(levels[(place + draws).astype(int).clip(max=len(levels) - 1)] - values)
    )
