"""Where a level may have shifted: the blocks of a few hours that lie above or below all of their reference days."""

import math
from functools import partial

import numpy as np

from dkernel.forecasting.screening.reference import FEWEST_DAYS, reference_max, robust_max

_MARGIN, _FLEET_MARGIN = 1.25, 1.1
_SHARE_OUTSIDE = 0.75


def block_sides(blocks: np.ndarray, days: int, is_fleet: bool) -> np.ndarray:
    """A row for each series: 1 for a block above its reference days, −1 for one below them, and else 0.

    `blocks` has the shape (n_days, n_series, n_blocks).
    """
    count, is_live = blocks.shape[2], np.logical_or.reduce(blocks > 0, axis=2)
    both = np.concatenate([blocks, 1 / blocks], axis=2)
    excess = both / reference_max(both, is_live, days, partial(robust_max, ratio=_MARGIN))
    outside = excess > (_FLEET_MARGIN if is_fleet else _MARGIN)
    sides = outside[..., :count].view(np.int8) - outside[..., count:]
    if is_fleet:  # A fleet at twice its highest needs only a few hours to show.
        sides += np.int8(2) * (excess[..., :count] > 2)
    sides[:, is_live.sum(axis=0) < FEWEST_DAYS] = 0
    return sides.swapaxes(0, 1).reshape(blocks.shape[1], -1)


def is_lopsided(sides: np.ndarray, count: int) -> np.ndarray:
    """For each day's worth of blocks, whether most are on one side."""
    length = max(sides.shape[-1] - count + 1, 0)
    total = sides[..., :length].copy()
    for shift in range(1, count):
        total += sides[..., shift : shift + length]
    return abs(total) >= math.ceil(_SHARE_OUTSIDE * count)


def next_suspect(sides: np.ndarray, start: int, count: int) -> np.ndarray:
    """The blocks on one side in the first day's worth from `start` on that `is_lopsided`, if there is one."""
    sides[:start] = 0
    if not len(windows := is_lopsided(sides, count).nonzero()[0]):
        return windows
    window = sides[windows[0] : windows[0] + count]
    return windows[0] + np.flatnonzero(np.sign(window) == np.sign(window.sum()))
