"""Errors of point and quantile forecasts. Rows where the actual or the forecast is NaN are left out."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtr

__all__ = [
    "coverage",
    "crps",
    "diebold_mariano",
    "mae",
    "mape",
    "mase",
    "pinball",
    "pit",
    "pit_distance",
    "rmse",
    "rmspe",
    "rmsse",
    "winkler",
]


def mae(actual: ArrayLike, forecast: ArrayLike) -> float:
    """Mean absolute error."""
    return known_mean(abs(_errors(actual, forecast)))


def rmse(actual: ArrayLike, forecast: ArrayLike) -> float:
    """Root mean squared error."""
    return known_mean(_errors(actual, forecast) ** 2) ** 0.5


def mape(actual: ArrayLike, forecast: ArrayLike) -> float:
    """Mean absolute percentage error, in percent. NaN unless every actual is above zero."""
    return known_mean(abs(_percentages(actual, forecast)))


def rmspe(actual: ArrayLike, forecast: ArrayLike) -> float:
    """Root mean squared percentage error, in percent. NaN unless every actual is above zero."""
    return known_mean(_percentages(actual, forecast) ** 2) ** 0.5


def mase(actual: ArrayLike, forecast: ArrayLike, history: ArrayLike) -> float:
    """`mae` over that of repeating the last reading of the training series `history`."""
    return ratio(mae(actual, forecast), naive_error(history))


def rmsse(actual: ArrayLike, forecast: ArrayLike, history: ArrayLike) -> float:
    """`rmse` over that of repeating the last reading of the training series `history`."""
    return ratio(rmse(actual, forecast), naive_rmse(history))


def pinball(actual: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """Mean of max(τe, (τ − 1)e) over the rows and the levels τ, where e is actual − quantile.

    Parameters
    ----------
    actual : array-like of shape (n_rows,)
    quantiles : array-like of shape (n_rows, n_levels), or (n_rows,) for one level
    levels : float or array-like of shape (n_levels,)
    """
    return known_mean(pinball_losses(actual, quantiles, levels).mean(axis=1))


def pinball_losses(actual: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> np.ndarray:
    """The terms of `pinball`, of shape (n_rows, n_levels)."""
    values, table, tau = _quantile_table(actual, quantiles, levels)
    return np.maximum(tau * (values - table), (tau - 1) * (values - table))


def crps(actual: ArrayLike, quantiles: ArrayLike, levels: ArrayLike) -> float:
    """Continuous ranked probability score: twice the integral of the pinball loss over the levels.

    Each level stands for those nearer to it than to any other, so this is the exact score of a
    distribution with its mass on the quantiles, if the levels are the middles of equal parts. It
    takes many levels to approach that of a continuous one. Arguments are as for `pinball`.
    """
    tau = np.atleast_1d(np.asarray(levels, dtype=float))
    widths = np.diff(np.concatenate([[0], (tau[1:] + tau[:-1]) / 2, [1]]))
    return 2 * known_mean(pinball_losses(actual, quantiles, levels) @ widths)


def pit(actual: ArrayLike, quantiles: ArrayLike, levels: ArrayLike, *, random_state: int | None = 0) -> np.ndarray:
    """Probability integral transform: for each row, the forecast's probability of a value below the actual.

    Quantiles place it only between two levels, or 0 or 1, so it is drawn uniformly between them.
    The result is then uniform for a calibrated forecast; where values tie, to within the gap between
    two levels. Arguments are as for `pinball`.
    """
    values, table, tau = _quantile_table(actual, quantiles, levels)
    edges = np.concatenate([[0], tau, [1]])
    drawn = np.random.default_rng(random_state).uniform(
        edges[(table < values).sum(axis=1)], edges[(table <= values).sum(axis=1) + 1]
    )
    return np.where(np.isnan(values - table).any(axis=1), np.nan, drawn)


def pit_distance(values: ArrayLike) -> float:
    """The Kolmogorov-Smirnov distance of `pit` values from uniform: 0 is calibrated, and 1 the worst."""
    known = np.sort(np.asarray(values, dtype=float))
    known = known[~np.isnan(known)]
    if not len(known):
        return np.nan
    return float(abs(known - (np.arange(len(known)) + 0.5) / len(known)).max() + 0.5 / len(known))


def coverage(actual: ArrayLike, lower: ArrayLike, upper: ArrayLike) -> float:
    """The share of the actuals that lie within their interval, ends included."""
    margin = np.minimum(_errors(actual, lower), -_errors(actual, upper))
    return known_mean(np.where(np.isnan(margin), np.nan, margin >= 0))


def winkler(actual: ArrayLike, lower: ArrayLike, upper: ArrayLike, alpha: float) -> float:
    """Mean width of a central 1 − `alpha` interval, plus 2 / `alpha` times the distance of a miss."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, such as 0.2 for an 80% interval; got {alpha!r}.")
    miss = np.maximum(-_errors(actual, lower), 0) + np.maximum(_errors(actual, upper), 0)
    return known_mean(_errors(upper, lower) + 2 / alpha * miss)


class DieboldMariano(NamedTuple):
    """The statistic, which is negative if the first model is better, and its two-sided p-value."""

    statistic: float
    p_value: float


def diebold_mariano(first: ArrayLike, second: ArrayLike, horizon: int = 1) -> DieboldMariano:
    """Test whether two models have the same expected loss, with Harvey, Leybourne and Newbold's correction.

    Parameters
    ----------
    first, second : array-like of shape (n,)
        The models' losses in time order, such as squared errors, or each day's mean pinball loss.
    horizon : int, default=1
        Losses fewer than this many rows apart may be correlated.

    Returns
    -------
    DieboldMariano
        NaN if there are no more than `horizon` rows, or the difference of the losses never varies.
    """
    if horizon < 1:
        raise ValueError(f"horizon must be at least 1, got {horizon!r}.")
    difference = _errors(first, second)
    difference = difference[~np.isnan(difference)]
    n = len(difference)
    if n <= horizon or difference.min() == difference.max():
        return DieboldMariano(np.nan, np.nan)
    centred = difference - difference.mean()
    lagged = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, horizon)])
    variance = centred @ centred + 2 * lagged.sum()
    if variance <= 0:  # Bartlett's weights cannot give a negative variance.
        variance = centred @ centred + 2 * lagged @ (1 - np.arange(1, horizon) / horizon)
    statistic = float(difference.mean() * np.sqrt((n - horizon) * (n + 1 - horizon) / variance))
    return DieboldMariano(statistic, float(2 * stdtr(n - 1, -abs(statistic))))


def row_losses(actual: Any, forecast: Any, quantiles: Mapping[float, Any]) -> dict[str, Any]:
    """Each row's ``error``, its ``absolute`` and ``squared`` loss, and its mean ``pinball`` loss over any levels."""
    error = forecast - actual
    losses = {"error": error, "absolute": abs(error), "squared": error**2}
    if quantiles:
        table = np.column_stack([np.ravel(values) for values in quantiles.values()])
        losses["pinball"] = pinball_losses(np.ravel(actual), table, list(quantiles)).mean(axis=1).reshape(error.shape)
    return losses


def table_losses(table: Any, actual: Any, columns: Iterable[str]) -> dict[str, Any]:
    """The `row_losses` of a forecast table, with the quantiles among `columns`."""
    quantiles = {level: table[name] for name, level in quantile_columns(columns).items()}
    return row_losses(np.asarray(actual), np.asarray(table["forecast"]), quantiles)


def quantile_columns(columns: Iterable[str]) -> dict[str, float]:
    """The level of each column such as ``q0.1``, lowest first."""
    levels = {name: float(name[1:]) for name in columns if re.fullmatch(r"q\d*\.?\d+(e-\d+)?", name)}
    return dict(sorted(levels.items(), key=lambda item: item[1]))


def naive_rmse(history: ArrayLike) -> float:
    """The root mean squared change from one interval to the next: the scale of the RMSSE."""
    with np.errstate(over="ignore"):
        return known_mean(np.diff(np.asarray(history, dtype=float)) ** 2) ** 0.5


def naive_error(history: ArrayLike) -> float:
    """The mean absolute change from one interval to the next: the scale of the MASE."""
    return known_mean(abs(np.diff(np.asarray(history, dtype=float))))


def skill(actual: ArrayLike, forecast: ArrayLike, baseline: ArrayLike) -> float:
    """1 − RMSE / the baseline's RMSE, on the rows that both forecast. NaN if the baseline is exact."""
    ours, theirs = _errors(actual, forecast), _errors(actual, baseline)
    both = ~np.isnan(ours + theirs)
    return 1 - ratio(known_mean(ours[both] ** 2), known_mean(theirs[both] ** 2)) ** 0.5


def ratio(error: float, scale: float) -> float:
    """`error` / `scale`, or NaN where there is no scale to speak of."""
    return error / scale if scale > 1e-24 else np.nan


def _quantile_table(
    actual: ArrayLike, quantiles: ArrayLike, levels: ArrayLike
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values, table = np.asarray(actual, dtype=float).reshape(-1, 1), np.asarray(quantiles, dtype=float)
    tau, table = np.atleast_1d(np.asarray(levels, dtype=float)), table[:, None] if table.ndim == 1 else table
    if not (np.diff(np.concatenate([[0], tau, [1]])) > 0).all():
        raise ValueError(f"levels must rise, between 0 and 1; got {levels!r}.")
    if table.shape != (len(values), len(tau)):
        raise ValueError(f"quantiles must have shape (rows, levels) = {len(values), len(tau)}, got {table.shape}.")
    return values, table, tau


def _errors(actual: ArrayLike, forecast: ArrayLike) -> np.ndarray:
    if np.ndim(actual) and np.ndim(forecast) and np.shape(actual) != np.shape(forecast):
        raise ValueError(f"Expected arrays of one shape, got {np.shape(actual)} and {np.shape(forecast)}.")
    return np.asarray(actual, dtype=float) - np.asarray(forecast, dtype=float)


def _percentages(actual: ArrayLike, forecast: ArrayLike) -> np.ndarray:
    errors = _errors(actual, forecast)
    values = np.where(np.isnan(errors), np.nan, actual)
    return np.empty(0) if (values <= 0).any() else 100 * errors / values


def known_mean(values: np.ndarray) -> float:
    """The mean of the values that are not NaN, or NaN."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else np.nan
