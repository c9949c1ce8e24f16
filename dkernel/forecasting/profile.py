"""Daily profiles: the forecast of last resort, simple enough never to fail."""

import numpy as np

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.lookback import row_lookback
from dkernel.forecasting.plan import Plan


def mean_profile(load: np.ndarray, plan: Plan) -> np.ndarray | None:
    """The mean load of each slot on working days and days off: shape (2, slots). None with no readings.

    A cell with no reading takes the slot's mean over all days, or failing that the overall mean.
    """
    known = ~np.isnan(load)
    if not known.any():
        return None
    cells, size = plan.derived(_cells)[known], 2 * plan.clock.grid.slots
    sums, counts = (np.bincount(cells, w, minlength=size).reshape(2, -1) for w in (load[known], None))
    by_slot = np.where(
        counts.any(axis=0), sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1), sums.sum() / len(cells)
    )
    return np.where(counts > 0, sums / np.maximum(counts, 1), by_slot)


def profile_cells(clock: Clock) -> np.ndarray:
    """For each position, its index into a flattened profile."""
    return clock.day_off()[clock.day] * clock.grid.slots + clock.slot


def recent_profile(load: np.ndarray, plan: Plan) -> np.ndarray:
    """For each row, the slot's recent average on similar days, or NaN if it has no reading in reach."""
    lookback = plan.derived(row_lookback)
    has_readings = lookback.averages(np.where(np.isnan(load), np.nan, 1.0))["slow"] > 0.5
    return np.where(has_readings, lookback.averages(load)["usual"], np.nan)[lookback.cells[0]].astype(np.float64)


def _cells(plan: Plan) -> np.ndarray:
    return profile_cells(plan.clock)
