"""Issued forecasts of a covariate: the latest for each time, the provider's systematic error, and the rest of it."""

from statistics import NormalDist

import numpy as np

from dkernel.timegrid import DAY, HOUR

ARCHIVE_DAYS = 60
"""The provider is judged by the forecasts for the same leads on this many days before an origin."""

_FEWEST_TO_CORRECT, _FEWEST_TO_WIDEN, _N_FOLDS = 14, 5, 4
_SHIFT_HOURS = (-2, -1, 1, 2)
_PENALTY, _LEAST_GAIN = 0.01, 0.05
_WILD = 5  # times the median day's RMSE
_N_PATHS, _SMOOTHED_HOURS = 5, 4
_TAIL = 1.96
_MOST_NEIGHBOURS = 36


def latest(table: np.ndarray, bridge: float) -> np.ndarray:
    """The columns that count, of a table of issue times, times and values that is sorted by time and then by issue.

    That is the latest for each time, unless it lies between two newer values at most `bridge` seconds apart: a new
    forecast at three-hour steps replaces an old hourly one whole. An observation is issued at infinity.
    """
    table = table[:, np.append(np.diff(table[1]) > 0, True)[: table.shape[1]]]
    issued, times = table[:2]
    gaps = np.full((2, len(times)), np.inf)
    for shift in range(1, min(_MOST_NEIGHBOURS, len(times))):
        if (apart := times[shift:] - times[:-shift]).min() >= bridge:
            break
        np.minimum(gaps[0, shift:], np.where(issued[:-shift] > issued[shift:], apart, np.inf), out=gaps[0, shift:])
        np.minimum(gaps[1, :-shift], np.where(issued[shift:] > issued[:-shift], apart, np.inf), out=gaps[1, :-shift])
    return table[:, gaps.sum(axis=0) > bridge]


def corrected(paths: np.ndarray, observed: np.ndarray, step: int) -> tuple[np.ndarray, np.ndarray]:
    """A forecast without the provider's bias and timing error, and the errors that this leaves on earlier days.

    The error is regressed on the time of day, and on how the forecast changes within two hours either way, which is
    what a forecast that runs early or late gets wrong. That is applied only if it lowers the error on held-out days.

    Parameters
    ----------
    paths : ndarray of shape (1 + n_days, n_leads)
        The forecast, and then that of each earlier day. NaN where there is none.
    observed : ndarray of shape (n_days, n_leads)
    step : int
        The seconds between leads.
    """
    errors = observed - paths[1:]
    if not (is_scored := ~np.isnan(errors).all(axis=1)).any():
        return paths[0], errors
    sizes = np.sqrt(np.nanmean(errors[is_scored] ** 2, axis=1))
    if (usual := np.median(sizes)) > 0:  # A day of missing-value codes is no error of forecasting.
        errors[np.flatnonzero(is_scored)[sizes > _WILD * usual]] = np.nan
    known = ~np.isnan(errors)
    if np.count_nonzero(days := known.any(axis=1)) < _FEWEST_TO_CORRECT or not usual:
        return paths[0], errors
    columns = _columns(paths, step)
    folds = np.broadcast_to(((np.cumsum(days) - 1) * _N_FOLDS // days.sum())[:, None], known.shape)[known]
    rows, targets, held_out = columns[1:][known], errors[known], errors[known]
    for fold in range(_N_FOLDS):
        held_out[folds == fold] -= rows[folds == fold] @ _ridge(rows[folds != fold], targets[folds != fold])
    if np.mean(held_out**2) > (1 - _LEAST_GAIN) * np.mean(targets**2):
        return paths[0], errors
    errors[known] = held_out
    # The harmonics say nothing of the times of day that were never scored.
    slots = np.arange(paths.shape[1]) % (DAY // step)
    is_learnt = np.bincount(slots, known.sum(axis=0))[slots] >= _FEWEST_TO_CORRECT
    return paths[0] + is_learnt * (columns[0] @ _ridge(rows, targets)), errors


def error_paths(errors: np.ndarray, step: int) -> np.ndarray:
    """A few earlier days' errors, of shape (n_columns, n_paths, n_leads), scaled by lead to the size of all days'.

    `errors` has the shape (n_columns, n_days, n_leads). There are no paths if too few days are known.
    """
    days = np.flatnonzero((~np.isnan(errors)).any(axis=(0, 2)))
    if len(days) < _FEWEST_TO_WIDEN:
        return errors[:, :0]
    # Recent days do not yet know their far leads.
    counts = np.count_nonzero(~np.isnan(errors[:, days]), axis=(0, 2))
    whole = days[counts >= np.median(counts)]
    paths = np.nan_to_num(errors[:, whole[np.unique(np.linspace(0, len(whole) - 1, _N_PATHS).astype(int))]])
    wanted, found = _mean_square(errors, step), _mean_square(paths, step)
    return paths * np.sqrt(np.divide(wanted, found, out=np.zeros_like(found), where=found > 0))[:, None]


def error_scores(errors: np.ndarray, levels: np.ndarray, step: int) -> np.ndarray:
    """The quantiles of the errors, over their root mean square at each lead, taken as symmetric.

    A few badly forecast days make up much of the variance, so a Gaussian's would be too wide near the centre. Two
    months say little of the tails, which are therefore at least a Gaussian's.
    """
    gaussian = np.array(list(map(NormalDist().inv_cdf, levels)))
    sizes = np.sqrt(_mean_square(errors, step))[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        scaled = abs(errors / sizes)
    if not len(scaled := scaled[np.isfinite(scaled)]):
        return gaussian
    own = np.quantile(scaled, abs(2 * levels - 1))
    return np.sign(gaussian) * np.where(abs(gaussian) > _TAIL, np.maximum(own, abs(gaussian)), own)


def widened(
    quantiles: np.ndarray, forecast: np.ndarray, scores: np.ndarray, changes: np.ndarray, step: int
) -> np.ndarray:
    """Quantiles with a further error added in quadrature, whose standardised quantiles are the `error_scores`.

    Its size is that of `changes`, the forecast's response to each of the `error_paths`.
    """
    variance = _smoothed(np.mean(changes**2, axis=0), step)
    order, scores, offsets = np.argsort(scores, kind="stable"), scores[:, None], quantiles - forecast
    wider = quantiles + np.sign(scores) * (np.sqrt(offsets**2 + scores**2 * variance) - abs(offsets))
    wider[order] = np.sort(wider[order], axis=0)
    return wider


def _mean_square(errors: np.ndarray, step: int) -> np.ndarray:
    """By column and lead, over the days that are known and the neighbouring leads."""
    squares, counts = np.nansum(errors**2, axis=1), np.count_nonzero(~np.isnan(errors), axis=1)
    return _smoothed(squares, step) / np.maximum(_smoothed(counts, step), 1e-12)


def _columns(paths: np.ndarray, step: int) -> np.ndarray:
    """Regressors of the error, of shape (n_paths, n_leads, n_columns)."""
    leads = np.arange(paths.shape[1])
    angles = 2 * np.pi * step / DAY * leads
    waves = [np.ones(len(leads)), *(wave(k * angles) for k in (1, 2) for wave in (np.sin, np.cos))]
    shifts = (np.clip(leads + hours * HOUR // step, 0, leads[-1]) for hours in _SHIFT_HOURS)
    changes = [np.nan_to_num(paths[:, shifted] - paths) for shifted in shifts]
    return np.stack(np.broadcast_arrays(*waves, *changes), axis=-1)


def _ridge(rows: np.ndarray, targets: np.ndarray) -> np.ndarray:
    gram = rows.T @ rows
    return np.linalg.solve(gram + np.diag(_PENALTY * np.diag(gram) + 1e-9), rows.T @ targets)


def _smoothed(values: np.ndarray, step: int) -> np.ndarray:
    """The moving average over leads, along the last axis."""
    leads, reach = np.arange(values.shape[-1]), _SMOOTHED_HOURS * HOUR // step
    low, high = np.maximum(leads - reach, 0), np.minimum(leads + reach + 1, len(leads))
    sums = np.concatenate([np.zeros((*values.shape[:-1], 1)), np.cumsum(values, axis=-1)], axis=-1)
    return np.maximum(sums[..., high] - sums[..., low], 0) / (high - low)
