"""The state of a meter's latest readings at each cutoff: stale, flat or exporting."""

import numpy as np

from dkernel.forecasting.plan import Plan

RECENT_DAYS = 7
"""A meter with no reading in this many days is stale, and one with no change in them is flat."""


class Recent:
    """For each row of a plan, the last `RECENT_DAYS` days of readings before its cutoff."""

    def __init__(self, load: np.ndarray, plan: Plan) -> None:
        slots = plan.clock.grid.slots
        cutoffs, rows = np.unique(plan.cutoff, return_inverse=True)
        starts = np.maximum(cutoffs - RECENT_DAYS * slots, 0)
        bounds = np.column_stack([starts, cutoffs]).ravel()

        def over_windows(reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
            return reduce.reduceat(values, bounds)[::2][rows]

        count = over_windows(np.add, ~np.isnan(load) * 1.0)
        self.low = over_windows(np.fmin, load)
        self.mean = over_windows(np.add, np.nan_to_num(load)) / np.where(count > 0, count, np.nan)
        self.is_stale = count == 0
        self.is_flat = (self.low == over_windows(np.fmax, load)) & (count >= RECENT_DAYS * slots / 2)
        self.exports = self.low < 0
