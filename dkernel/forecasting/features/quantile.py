"""The inputs of kernel quantile regression: extremes beside `Features`, or the calendar and covariates alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dkernel.forecasting.features.calendar import daily_harmonics, day_columns
from dkernel.forecasting.features.direct import Features
from dkernel.forecasting.features.lookback import row_lookback
from dkernel.forecasting.features.series import smoothed
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import HOUR, YEAR_DAYS

_HALF_LIVES = {"hours": 3, "half_day": 10, "days": 36}
_PEAK = 1.5  # standard deviations


def seasonal_inputs(
    plan: Plan, covariates: Mapping[str, Sequence[float]], last_day: int
) -> tuple[list[str], np.ndarray]:
    """The names, and the inputs of each row, of shape (n_rows, n_features).

    `covariates` has the mean and the standard deviation of each. The trend counts years up to
    `last_day`, in days since 1970, and goes no further.
    """
    clock, target = plan.clock, plan.target
    names = ("day_off", "after_day_off", "before_day_off", "holiday", "week_sin", "week_cos", "year_sin", "year_cos")
    columns = day_columns(clock, clock.day[target], *names)
    columns["trend"] = np.minimum(clock.dates.astype(np.int64) - last_day, 0)[clock.day[target]] / YEAR_DAYS
    columns |= daily_harmonics(clock, target)
    for name, (mean, std) in covariates.items():
        values = (plan.covariates[name] - mean) / std
        columns[f"{name}:now"] = values[target]
        for key, hours in _HALF_LIVES.items():
            columns[f"{name}:{key}"] = smoothed(values, hours * HOUR / clock.grid.step)[target]
    return list(columns), np.stack(list(columns.values()), axis=1, dtype=np.float32)


def with_peaks(features: Features, load: np.ndarray, plan: Plan, covariates: Mapping[str, Sequence[float]]) -> Features:
    """`features` with more columns, for a standardised load. `covariates` has each one's mean and deviation."""
    slots, lookback = plan.clock.grid.slots, plan.derived(row_lookback)
    cutoffs, rows = np.unique(plan.cutoff, return_inverse=True)
    days = np.column_stack([np.maximum(cutoffs - slots, 0), cutoffs]).ravel()
    latest = load[plan.cutoff - 1]
    of_load = {
        "day_high": np.fmax.reduceat(load, days)[::2][rows] - features.baseline,
        "day_low": np.fmin.reduceat(load, days)[::2][rows] - features.baseline,
        "day_end": latest - features.baseline,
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
