"""The inputs of the online SVR."""

from dataclasses import dataclass

import numpy as np

from dkernel.forecasting.kinds.base import TooFewReadings
from dkernel.forecasting.kinds.direct import Scaling
from dkernel.forecasting.plan import Plan

_STAND_INS = (7, 14, 1, 2)  # days back from a reading that is missing, in order of preference


@dataclass(frozen=True)
class Vectors:
    """Some rows of a plan as the models see them. A load is ``base + unit · y``.

    Attributes
    ----------
    X : ndarray of shape (n_rows, n_features), float32
    base : ndarray of shape (n_rows,)
    """

    X: np.ndarray
    base: np.ndarray
    unit: float


def rich_vectors(load: np.ndarray, plan: Plan, rows: np.ndarray, scaling: Scaling) -> Vectors:
    """The `Features` of the other direct kinds. The target is the departure from the baseline load."""
    features = scaling.features(load, plan)
    return Vectors(
        features.X[rows], features.baseline[rows].astype(np.float64) * scaling.std + scaling.mean, scaling.std
    )


def range_scaling(load: np.ndarray, plan: Plan) -> Scaling:
    """The scaling that takes the load and each covariate to 0..1."""

    def span(values: np.ndarray) -> tuple[float, float]:
        known = values[~np.isnan(values)]
        if not len(known):
            raise TooFewReadings
        return float(known.min()), float(np.ptp(known)) or 1.0

    return Scaling(*span(load), {name: span(values) for name, values in plan.covariates.items()})


def lag_vectors(load: np.ndarray, plan: Plan, rows: np.ndarray, scaling: Scaling, lags: int, daily: bool) -> Vectors:
    """The `lags` readings before each target, or with `daily` those of its slot on the days before; then covariates.

    A reading that is missing, or has not arrived by the cutoff, is taken from the same slot of an
    earlier day, and failing that is the mean of the others.
    """
    clock, target, back = plan.clock, plan.target[rows, None], np.arange(1, lags + 1)
    cutoff, slots = np.broadcast_to(plan.cutoff[rows, None], (len(rows), lags)), clock.grid.slots

    def position(cell: np.ndarray) -> np.ndarray:
        return np.where(cell >= 0, clock.at.ravel()[np.maximum(cell, 0)], -1)

    def known(positions: np.ndarray, cutoff: np.ndarray) -> np.ndarray:
        return np.where((positions >= 0) & (positions < cutoff), load[np.maximum(positions, 0)], np.nan)

    cell_at = clock.day * slots + clock.slot
    cells = cell_at[target] - back * slots if daily else np.where(target >= back, cell_at[(target - back).clip(0)], -1)
    values = known(position(cells) if daily else target - back, cutoff)
    days_ahead = (clock.grid.steps(plan.horizon) + clock.grid.steps(plan.delay)) // slots
    for days in (*_STAND_INS, *range(21, days_ahead + 15, 7)):
        gaps = np.isnan(values)
        values[gaps] = known(position(cells[gaps] - days * slots), cutoff[gaps])
    gaps = np.isnan(values)
    with np.errstate(invalid="ignore"):
        values = np.where(gaps, (np.nansum(values, axis=1) / (~gaps).sum(axis=1))[:, None], values)
    columns = [(values - scaling.mean) / scaling.std]
    columns += [(plan.covariates[name][target] - low) / size for name, (low, size) in scaling.covariates.items()]
    return Vectors(np.hstack(columns, dtype=np.float32), np.full(len(rows), scaling.mean), scaling.std)
