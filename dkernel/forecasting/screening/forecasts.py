"""The last checks: of a forecast against its series' history, and of a model that was fitted on unscreened readings."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from dkernel.forecasting.fallback import Recent, mean_profile
from dkernel.forecasting.features.lookback import MEMORY_DAYS
from dkernel.forecasting.fit_series import MeterModel
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.screening.findings import Finding

_DEVIATIONS = 3
_DISTORTED, _FAR_DISTORTED = 3, 10


def implausible(forecast: np.ndarray, load: np.ndarray, plan: Plan, recent: Recent, model: MeterModel) -> np.ndarray:
    """Whether each row's origin has a forecast far outside both the recent readings and those of training."""
    low, high = np.nan, np.nan
    if model.profile is not None:
        low, high = model.profile.min() - _DEVIATIONS * model.weight, model.profile.max() + _DEVIATIONS * model.weight

    def is_outside(values: np.ndarray, least: Any, most: Any) -> np.ndarray:
        bottom, top = np.fmin(least, low), np.fmax(most, high)
        # A series that stays well above zero does not vanish either.
        floor = np.where(4 * least > most, least / 4, bottom - (top - bottom) / 2)
        return (values > top + (top - bottom) / 2) | (np.where(least < 0, values, np.maximum(values, 0)) < floor)

    found = np.zeros(len(plan), bool)
    for cutoff in np.unique(plan.cutoff[is_outside(forecast, recent.low, recent.high)]):
        history, rows = load[max(cutoff - MEMORY_DAYS * plan.clock.grid.slots, 0) : cutoff], plan.cutoff == cutoff
        found[rows] = is_outside(forecast[rows], np.nanmin(history), np.nanmax(history)).any()
    return found


def repaired(model: MeterModel, load: np.ndarray, findings: Iterable[Finding], plan: Plan) -> MeterModel:
    """A model of unscreened readings with the profile of screened ones, and without its state if they distorted it."""
    seen = np.where(plan.clock.first + np.arange(len(load)) < model.stop, load, np.nan)
    if np.count_nonzero(~np.isnan(seen)) < plan.clock.grid.slots or not (spread := np.nanstd(seen)):
        return model
    has_faults = any(found.is_gap and found.start < model.stop for found in findings)
    if model.weight > (_DISTORTED * spread if has_faults else _FAR_DISTORTED * (np.nanmax(seen) - np.nanmin(seen))):
        return MeterModel("implausible", profile=mean_profile(seen, plan), stop=model.stop)
    return replace(model, profile=mean_profile(seen, plan)) if has_faults else model
