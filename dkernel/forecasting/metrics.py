"""Errors of point forecasts. Rows where the actual or the forecast is NaN are left out."""

import numpy as np
from numpy.typing import ArrayLike


def mae(actual: ArrayLike, forecast: ArrayLike) -> float:
    """Mean absolute error."""
    return _mean(abs(_errors(actual, forecast)))


def rmse(actual: ArrayLike, forecast: ArrayLike) -> float:
    """Root mean squared error."""
    return _mean(_errors(actual, forecast) ** 2) ** 0.5


def mape(actual: ArrayLike, forecast: ArrayLike) -> float:
    """Mean absolute percentage error, in percent. NaN unless every actual is above zero."""
    values = np.asarray(actual, dtype=float)
    return np.nan if (values <= 0).any() else 100 * _mean(abs(_errors(values, forecast) / values))


def naive_error(history: ArrayLike) -> float:
    """The mean absolute change from one interval to the next: the scale of the MASE."""
    return _mean(abs(np.diff(np.asarray(history, dtype=float))))


def skill(actual: ArrayLike, forecast: ArrayLike, baseline: ArrayLike) -> float:
    """1 − RMSE / the baseline's RMSE, on the rows that both forecast. NaN if the baseline is exact."""
    ours, theirs = _errors(actual, forecast), _errors(actual, baseline)
    both = ~np.isnan(ours + theirs)
    return 1 - ratio(_mean(ours[both] ** 2), _mean(theirs[both] ** 2)) ** 0.5


def ratio(error: float, scale: float) -> float:
    """`error` / `scale`, or NaN where there is no scale to speak of."""
    return error / scale if scale > 1e-24 else np.nan


def _errors(actual: ArrayLike, forecast: ArrayLike) -> np.ndarray:
    return np.asarray(actual, dtype=float) - np.asarray(forecast, dtype=float)


def _mean(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else np.nan
