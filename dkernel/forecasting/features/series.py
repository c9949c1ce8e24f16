"""Summaries and averages of a series that has gaps."""

import numpy as np
from scipy.linalg import lapack

from dkernel.forecasting.kinds.base import TooFewReadings
from dkernel.forecasting.plan import Plan


def moments(values: np.ndarray) -> tuple[float, float]:
    """The mean and the standard deviation. The latter is 1 for values that differ only by rounding."""
    known = values[~np.isnan(values)]
    if not len(known):
        raise TooFewReadings
    mean, std = float(known.mean()), float(known.std())
    return mean, std if std > 1e-12 * abs(mean) else 1.0


def covariate_moments(plan: Plan) -> dict[str, tuple[float, float]]:
    """The `moments` of each covariate."""
    return {name: moments(values) for name, values in plan.covariates.items()}


def smoothed(values: np.ndarray, half_life: float) -> np.ndarray:
    """An exponential average that skips gaps, with `half_life` in steps. The recursion is a bidiagonal solve."""
    known, band = ~np.isnan(values), np.repeat([[1.0], [-(0.5 ** (1 / half_life))]], len(values), axis=1)
    sums, weights = lapack.dtbtrs(band, np.column_stack([np.where(known, values, 0), known]), uplo="L")[0].T
    return sums / np.where(known, weights, np.nan)


def carried_forward(values: np.ndarray) -> np.ndarray:
    """Each gap filled with the value before it along the first axis."""
    rows = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    return np.take_along_axis(values, np.maximum.accumulate(np.where(np.isnan(values), 0, rows)), axis=0)


def trailing_mean(values: np.ndarray, steps: int) -> np.ndarray:
    """The mean of the known values among the last `steps`, at each position. NaN where there is none."""
    known = ~np.isnan(values)
    totals = np.cumsum([np.where(known, values, 0), known], axis=1, dtype=np.float64)
    totals[:, steps:] -= totals[:, :-steps].copy()
    return totals[0] / np.where(totals[1] > 0, totals[1], np.nan)


def trailing_maximum(values: np.ndarray, steps: int) -> np.ndarray:
    """The largest of the known values among the last `steps`, at each position."""
    largest, covered = values.copy(), 1
    while covered < steps:
        shift = min(covered, steps - covered)
        largest[shift:] = np.fmax(largest[shift:], largest[:-shift])
        covered += shift
    return largest
