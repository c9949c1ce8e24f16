"""The state of a meter's latest readings at each cutoff: stale, flat or exporting."""

import numpy as np

from dkernel.forecasting.plan import Plan

RECENT_DAYS = 7
"""A meter with no reading in this many days is stale, and one with no change in them is flat."""


class Recent:
    """For each row of a plan, the last `RECENT_DAYS` days of readings before its cutoff."""

    def __init__(self, load: np.ndarray, plan: Plan) -> None:
        slots, (span, bounds, rows) = plan.clock.grid.slots, plan.derived(_windows)
        load, known = load[span], ~np.isnan(load[span])

        def over_windows(reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
            return reduce.reduceat(values, bounds)[::2][rows]

        count = over_windows(np.add, known * 1.0)
        self.low = over_windows(np.fmin, load)
        self.mean = over_windows(np.add, np.where(known, load, 0)) / np.where(count > 0, count, np.nan)
        self.is_stale = count == 0
        self.is_flat = (self.low == over_windows(np.fmax, load)) & (count >= RECENT_DAYS * slots / 2)
        self.exports = self.low < 0


def _windows(plan: Plan) -> tuple[slice, np.ndarray, np.ndarray]:
    """The span of all windows, each one's start and stop within it, and each row's window."""
    cutoffs, rows = np.unique(plan.cutoff, return_inverse=True)
    starts = np.maximum(cutoffs - RECENT_DAYS * plan.clock.grid.slots, 0)
    return slice(starts[0], cutoffs[-1] + 1), np.column_stack([starts, cutoffs]).ravel() - starts[0], rows
