"""The load as it would have been in normal weather.

A forecaster cannot give this: its lagged readings carry the weather that really came. So a
Fixed-Size model without them is fitted, on the covariate, its average over the last day or so,
the time of day, the kind of day and the season.
"""

import numpy as np
import pandas as pd

from dkernel.kernels import RBF
from dkernel.solvers.cross_validation import block_grams, fold_errors, fold_solutions
from dkernel.solvers.nystroem import Basis
from dkernel.timegrid import FEWEST_DAYS_FOR_SEASONS

_YEAR = 365.25
_LANDMARKS, _FOLDS, _CS = 256, 10, (0.01, 0.1, 1.0, 10.0, 100.0)


def normal_values(values: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The covariate's smooth daily cycle, and its yearly one if the history has about a year.

    `days` is the local time of each value, in days.
    """
    basis = np.einsum("ij,ik->ijk", _cycles(days, 1, 2), _seasons(days, 2)).reshape(len(days), -1)
    known = ~np.isnan(values)
    return basis @ np.linalg.lstsq(basis[known], values[known])[0]


def normalised_load(
    load: np.ndarray, values: np.ndarray, days: np.ndarray, day_off: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """`load` less what the covariate's departures from `normal_values` explain. NaN where either is."""
    known = ~np.isnan(load + values)
    trend = (days - days.mean()) / _YEAR
    calendar = np.column_stack([1.5 * _cycles(days, 1, 1)[:, 1:], day_off, 0.5 * _seasons(days, 1)[:, 1:], trend])

    def inputs(series: np.ndarray) -> np.ndarray:
        standard = (series - np.nanmean(values)) / np.nanstd(values)
        smooth = pd.Series(standard).ewm(halflife=len(days) / np.ptp(days)).mean()
        return np.column_stack([standard, smooth, calendar])[known]

    X, y = inputs(values), load[known]
    landmarks = X[rng.choice(len(X), min(_LANDMARKS, len(X)), replace=False)]
    basis = Basis.build(RBF(1.5), landmarks, linear=[0, 1], level=y.mean())
    grams = block_grams(basis, X, y, None, np.linspace(0, len(y), _FOLDS + 1).astype(int))
    C = _CS[fold_errors(grams, fold_solutions(basis, grams, _CS, forward=False)).mean(axis=0).argmin()]
    model = basis.expansion(basis.solve(np.sum(grams, axis=0), [C])[:, 0])
    result = np.full(len(load), np.nan)
    result[known] = y - model(X) + model(inputs(normal_values(values, days)))
    return result


def _seasons(days: np.ndarray, harmonics: int) -> np.ndarray:
    return _cycles(days, _YEAR, harmonics if np.ptp(days) >= FEWEST_DAYS_FOR_SEASONS else 0)


def _cycles(days: np.ndarray, period: float, harmonics: int) -> np.ndarray:
    """A constant, then sines and cosines."""
    angles = np.outer(2 * np.pi * days / period, np.arange(1, harmonics + 1))
    return np.column_stack([np.ones(len(days)), np.sin(angles), np.cos(angles)])
