"""Inputs that are the same at any lead time: the calendar and the covariates, with no reading.

Saved models depend on these definitions. Changing one needs a new model format.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from dkernel.forecasting.plan import Plan
from dkernel.forecasting.series import smoothed
from dkernel.timegrid import HOUR

_YEAR_DAYS = 365.2425
_HALF_LIVES = {"hours": 3, "half_day": 10, "days": 36}


def seasonal_inputs(
    plan: Plan, covariates: Mapping[str, Sequence[float]], last_day: int
) -> tuple[list[str], np.ndarray]:
    """The names, and the inputs of each row, of shape (n_rows, n_features).

    `covariates` has the mean and the standard deviation of each. The trend counts years up to
    `last_day`, in days since 1970, and goes no further.
    """
    clock, target = plan.clock, plan.target
    date, phase = clock.dates.astype(np.int64), 2 * np.pi * clock.slot[target] / clock.grid.slots
    year, week = 2 * np.pi * date / _YEAR_DAYS, 2 * np.pi * clock.weekday() / 7
    daily = {
        "day_off": clock.day_off(),
        "after_day_off": clock.day_off(-1),
        "before_day_off": clock.day_off(1),
        "holiday": clock.holiday(),
        "week_sin": np.sin(week),
        "week_cos": np.cos(week),
        "year_sin": np.sin(year),
        "year_cos": np.cos(year),
        "trend": np.minimum(date - last_day, 0) / _YEAR_DAYS,
    }
    columns = {name: values[clock.day[target]] for name, values in daily.items()}
    columns |= {"day_sin": np.sin(phase), "day_cos": np.cos(phase)}
    columns |= {"half_day_sin": np.sin(2 * phase), "half_day_cos": np.cos(2 * phase)}
    for name, (mean, std) in covariates.items():
        values = (plan.covariates[name] - mean) / std
        columns[f"{name}:now"] = values[target]
        for key, hours in _HALF_LIVES.items():
            columns[f"{name}:{key}"] = smoothed(values, hours * HOUR / clock.grid.step)[target]
    return list(columns), np.stack(list(columns.values()), axis=1, dtype=np.float32)
