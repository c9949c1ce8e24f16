"""The plain inputs of the papers, in groups that a job can name. Each row has only what its origin knew."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dkernel.forecasting.comparison.selection import filled
from dkernel.forecasting.evaluation.baselines import baseline_forecasts
from dkernel.forecasting.plan import Plan

_SMOOTHED_DAYS = 14


def _calendar(load: np.ndarray, plan: Plan) -> list[np.ndarray]:
    """The slot of the day and the weekday, from 0 to 1, and whether it is a public holiday."""
    clock, day = plan.clock, plan.clock.day[plan.target]
    holiday = [clock.holiday()[day]] if clock.has_holidays else []
    return [clock.slot[plan.target] / clock.grid.slots, clock.weekday()[day] / 7, *holiday]


def _dummies(load: np.ndarray, plan: Plan) -> list[np.ndarray]:
    clock = plan.clock
    slot, weekday = clock.slot[plan.target], clock.weekday()[clock.day[plan.target]]
    return [*(slot == k for k in range(clock.grid.slots)), *(weekday == k for k in range(7))]


def _waves(load: np.ndarray, plan: Plan) -> list[np.ndarray]:
    """Vrablecová's equation 7."""
    return [(wave(2 * np.pi * phase) + 1) / 2 for phase in _calendar(load, plan)[:2] for wave in (np.sin, np.cos)]


def _baseline(name: str, load: np.ndarray, plan: Plan) -> list[np.ndarray]:
    return [baseline_forecasts(load, plan)[name]]


def _smooth_week(load: np.ndarray, plan: Plan) -> list[np.ndarray]:
    """Last week's load without its noise: STL's trend and season, over the whole days before the cutoff."""
    from statsmodels.tsa.seasonal import STL

    clock, slots = plan.clock, plan.clock.grid.slots
    if slots < 2:
        return _baseline("last_week", load, plan)
    days = np.vstack([np.full((_SMOOTHED_DAYS, slots), np.nan), clock.by_day(load)])
    today, column = clock.day[plan.cutoff], np.full(len(plan), np.nan)
    cells = ((clock.day[plan.target] - today) % 7 - 7) * slots + clock.slot[plan.target]
    jumps = dict.fromkeys(("trend_jump", "low_pass_jump"), max(slots // 8, 1))
    for day in np.unique(today):
        if not np.isnan(past := days[day : day + _SMOOTHED_DAYS].ravel()).all():
            parts = STL(filled(past, (slots, 7 * slots)), slots, seasonal=2 * _SMOOTHED_DAYS + 1, **jumps).fit()
            column[today == day] = (parts.trend + parts.seasonal)[cells[today == day]]
    return [column]


def _covariates(load: np.ndarray, plan: Plan) -> list[np.ndarray]:
    return [values[plan.target] for values in plan.covariates.values()]


GROUPS: dict[str, Callable[[np.ndarray, Plan], list[np.ndarray]]] = {
    **{group.__name__[1:]: group for group in (_calendar, _dummies, _waves, _smooth_week, _covariates)},
    **{name: partial(_baseline, name) for name in ("persistence", "last_week")},
}
PLAIN = ("calendar", "persistence", "last_week", "covariates")
