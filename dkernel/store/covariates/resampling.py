"""Bringing a covariate's observations onto the load's grid.

Observations are stored as they came and resampled when read, so files can arrive in any order.
"""

import numpy as np

from dkernel.timegrid import HOUR

LONGEST_BRIDGE = 6 * HOUR
"""Longer holes between observations stay missing, unless they are the covariate's own step."""


def onto_grid(
    times: np.ndarray, values: np.ndarray, starts: np.ndarray, *, step: int, own_step: int, fill: str
) -> np.ndarray:
    """The value for each interval of `step` seconds that begins at `starts`, or NaN.

    Observations finer than the grid are averaged over each interval. Otherwise an interval takes
    the value at its start: on the line between its neighbours, or with ``fill="hold"`` that of the
    one before. An observation with no near successor holds for `own_step` seconds.
    """
    out = np.full(len(starts), np.nan)
    if not len(times):
        return out
    before = np.searchsorted(times, starts, side="right") - 1
    known, before = before >= 0, np.maximum(before, 0)
    following = np.append(times[1:], np.inf)[before]
    # An hour's slack, because a local day of daily values may have 25 hours.
    bridged = known & (following - times[before] <= max(LONGEST_BRIDGE, own_step + HOUR))
    held = bridged | (known & (starts - times[before] < own_step))
    out[held] = values[before[held]]
    if fill == "linear":
        out[bridged] = np.interp(starts[bridged], times, values)
    if own_step < step and len(starts):
        interval = ((times - starts[0]) // step).astype(np.int64)
        inside = (interval >= 0) & (interval < len(starts))
        counts = np.bincount(interval[inside], minlength=len(starts))
        sums = np.bincount(interval[inside], values[inside], minlength=len(starts))
        np.divide(sums, counts, out=out, where=counts > 0)
    return out
