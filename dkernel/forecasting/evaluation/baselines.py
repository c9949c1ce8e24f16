"""The simple forecasts that a model has to beat."""

import numpy as np

from dkernel.forecasting.features.series import carried_forward
from dkernel.forecasting.plan import Plan

BASELINES = ("persistence", "last_week", "week_mean")


def baseline_forecasts(load: np.ndarray, plan: Plan) -> dict[str, np.ndarray]:
    """Each of `BASELINES` for every row, from the readings before its cutoff; NaN if there are none.

    ``persistence`` is the latest reading for horizons under a day, and from a day on the latest
    reading of the same slot. ``last_week`` is the latest of the same slot and weekday, and
    ``week_mean`` the mean of the slot over the last seven days. A gap takes the reading before it
    in that sequence. Several series may lie along a second axis of `load`, and then do so in the results.
    """
    clock = plan.clock
    day, slot = clock.day[plan.target], clock.slot[plan.target]
    known_day = clock.day[plan.cutoff] - (slot >= clock.slot[plan.cutoff])
    # A fortnight of NaN in front keeps every index below in range.
    padded = np.concatenate([np.full((1, *load.shape[1:]), np.nan), load])
    days = padded[np.pad(clock.at + 1, [(14, 0), (0, 0)])]
    daily, weekly = _filled(days, 1), _filled(days, 7)
    week = daily[14 + known_day - np.arange(7)[:, None], slot]
    with np.errstate(invalid="ignore"):
        week_mean = np.nansum(week, axis=0) / np.count_nonzero(~np.isnan(week), axis=0)
    within_day = clock.grid.steps(plan.horizon) < clock.grid.slots
    return {
        "persistence": carried_forward(padded)[plan.cutoff] if within_day else week[0],
        "last_week": weekly[14 + known_day - (known_day - day) % 7, slot],
        "week_mean": week_mean,
    }


def _filled(days: np.ndarray, lag: int) -> np.ndarray:
    """Each gap filled from `lag` days before. Few days have gaps, so this beats `carried_forward`."""
    filled, gaps = days.copy(), np.isnan(days)
    by_day = gaps.reshape(len(days), -1)
    start = by_day.all(axis=1).argmin() + lag
    for day in start + np.flatnonzero(by_day[start:].any(axis=1)):
        np.copyto(filled[day], filled[day - lag], where=gaps[day])
    return filled
