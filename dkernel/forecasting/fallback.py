"""When a series needs a fallback, and the daily profiles that provide one. They are simple enough never to fail."""

import numpy as np

from dkernel.forecasting.features.lookback import row_lookback
from dkernel.forecasting.plan import Plan, layout_only
from dkernel.timegrid import Grid

RECENT_DAYS = 7
"""A meter with no reading in this many days is stale, and one with no change in them is flat."""


def mean_profile(load: np.ndarray, plan: Plan) -> np.ndarray | None:
    """The mean load of each slot on working days and days off: shape (2, slots). None with no readings.

    A cell with no reading takes the slot's mean over all days, or failing that the overall mean.
    """
    known = ~np.isnan(load)
    if not known.any():
        return None
    cells, size = plan.clock.profile_cells[known], 2 * plan.clock.grid.slots
    sums, counts = (np.bincount(cells, w, minlength=size).reshape(2, -1) for w in (load[known], None))
    by_slot = np.where(
        counts.any(axis=0), sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1), sums.sum() / len(cells)
    )
    return np.where(counts > 0, sums / np.maximum(counts, 1), by_slot)


def recent_profile(load: np.ndarray, plan: Plan) -> np.ndarray:
    """For each row, the slot's recent average on similar days, or NaN if it has no reading in reach."""
    lookback = plan.derived(row_lookback)
    has_readings = lookback.averages(np.where(np.isnan(load), np.nan, 1.0))["slow"] > 0.5
    return np.where(has_readings, lookback.averages(load)["baseline"], np.nan)[lookback.cells[0]].astype(np.float64)


def is_stale(load: np.ndarray, grid: Grid, cutoffs: np.ndarray | None = None) -> np.ndarray:
    """Whether `load` has no reading in the `RECENT_DAYS` before each of these positions; by default, before its end."""
    known, ends = np.flatnonzero(~np.isnan(load)), len(load) if cutoffs is None else cutoffs
    return np.searchsorted(known, ends - RECENT_DAYS * grid.slots) == np.searchsorted(known, ends)


class Recent:
    """For each row of a plan, the last `RECENT_DAYS` days of readings before its cutoff."""

    def __init__(self, load: np.ndarray, plan: Plan) -> None:
        slots, (span, bounds, rows) = plan.clock.grid.slots, plan.derived(_windows)
        self.is_stale = is_stale(load, plan.clock.grid, plan.cutoff)
        load, known = load[span], ~np.isnan(load[span])

        def over_windows(reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
            return reduce.reduceat(values, bounds)[::2][rows]

        count = over_windows(np.add, known * 1.0)
        self.low = over_windows(np.fmin, load)
        self.mean = over_windows(np.add, np.where(known, load, 0)) / np.where(count > 0, count, np.nan)
        self.high = over_windows(np.fmax, load)
        self.is_flat = (self.low == self.high) & (count >= RECENT_DAYS * slots / 2)
        self.exports = self.low < 0


@layout_only
def _windows(plan: Plan) -> tuple[slice, np.ndarray, np.ndarray]:
    """The span of all windows, each one's start and stop within it, and each row's window."""
    cutoffs, rows = np.unique(plan.cutoff, return_inverse=True)
    starts = np.maximum(cutoffs - RECENT_DAYS * plan.clock.grid.slots, 0)
    return slice(starts[0], cutoffs[-1] + 1), np.column_stack([starts, cutoffs]).ravel() - starts[0], rows
