"""Inputs beyond `Features` that tell of spikes: the last day's extremes, and covariates near their peaks.

Saved models depend on these definitions. Changing one needs a new model format.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dkernel.forecasting.features import Features
from dkernel.forecasting.lookback import row_lookback
from dkernel.forecasting.plan import Plan

_PEAK = 1.5  # standard deviations


def with_peaks(features: Features, load: np.ndarray, plan: Plan, covariates: Mapping[str, Sequence[float]]) -> Features:
    """`features` with more columns, for a standardised load. `covariates` has each one's mean and deviation."""
    slots, lookback = plan.clock.grid.slots, plan.derived(row_lookback)
    cutoffs, rows = np.unique(plan.cutoff, return_inverse=True)
    days = np.column_stack([np.maximum(cutoffs - slots, 0), cutoffs]).ravel()
    latest = load[plan.cutoff - 1]
    of_load = {
        "day_high": np.fmax.reduceat(load, days)[::2][rows] - features.usual,
        "day_low": np.fmin.reduceat(load, days)[::2][rows] - features.usual,
        "day_end": latest - features.usual,
        "day_end_change": latest - load[np.maximum(plan.cutoff - 1 - slots, 0)],
    }
    columns = {name: np.nan_to_num(values) for name, values in of_load.items()}
    for name, (mean, std) in covariates.items():
        values = (plan.covariates[name] - mean) / std
        for key, series in {"step": values, "steep_step": np.maximum(values, 0) ** 2 / 3}.items():
            columns[f"{name}:{key}"] = series[plan.target] - lookback.averages(series)["last"][lookback.cells[0]]
        columns[f"{name}:peak"] = np.maximum(values[plan.target] - _PEAK, 0)
    X = np.column_stack([features.X, *columns.values()]).astype(np.float32)
    return replace(features, names=[*features.names, *columns], X=X)
