"""Empirical quantiles for forecasts that have no calibration. They never fail."""

import numpy as np
from scipy.special import logit

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.intervals.calibration import ANCHORS, from_anchors
from dkernel.forecasting.intervals.scale_features import recent_quantiles
from dkernel.forecasting.plan import Plan

_UNKNOWN_METER = np.array([[-0.8], [-0.25], [1.2]])  # in units of the forecast
_NARROWEST = 0.25  # of the scatter
_ALIKE = 0.1  # the correlation assumed between the errors of two meters


def profile_scatter(load: np.ndarray, profile: np.ndarray, clock: Clock) -> np.ndarray:
    """The `ANCHORS` quantiles of the readings less their `mean_profile`."""
    errors = load - profile.flat[clock.profile_cells]
    return np.quantile(errors[~np.isnan(errors)], ANCHORS)


def fallback_quantiles(
    load: np.ndarray, forecast: np.ndarray, plan: Plan, scatter: np.ndarray | None, levels: np.ndarray
) -> np.ndarray:
    """Shape (n_levels, n_rows): the spread of the recent readings near the slot, about the forecast.

    With no such readings it is the `profile_scatter`, and with none of that a wide share of the forecast.
    """
    known = scatter is not None and scatter[0] < scatter[2]
    baseline = scatter[:, None] if scatter is not None and known else _UNKNOWN_METER * abs(forecast)
    recent = recent_quantiles(load, plan)[1:].astype(float)
    # The recent median mixes working days with days off, so it may move the forecast only so far.
    middle = recent[1].clip(forecast + baseline[0], forecast + np.maximum(baseline[1], 0))
    least = _NARROWEST * (baseline[2] - baseline[0]) / 2
    low, high = middle - np.maximum(recent[1] - recent[0], least), middle + np.maximum(recent[2] - recent[1], least)
    anchors = np.where(np.isnan(middle), forecast + baseline, [low, middle, high])
    return from_anchors(anchors, logistic_quantiles(levels)[:, None])


def summed_width(widths: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The width of a sum's interval, from the sums of its meters' widths and of their squares."""
    return np.sqrt((1 - _ALIKE) * squares + _ALIKE * widths**2)


def logistic_quantiles(levels: np.ndarray) -> np.ndarray:
    """Quantiles of the logistic distribution that has its `ANCHORS` at −1, 0 and 1."""
    return logit(levels) / logit(ANCHORS[2])
