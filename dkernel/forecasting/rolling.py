"""Rolling origins inside a training window, for scoring a setting by the forecasts that it makes."""

import numpy as np

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.kinds.base import TooFewReadings
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import DAY, Span

_HELD_OUT = 0.25
_MOST_ROWS = 6000


def rolling_folds(plan: Plan, n_folds: int) -> list[tuple[Plan, Plan]]:
    """For each fold a plan to train on, and one to forecast from the origins that follow it.

    The folds share out the last quarter of the training `plan`. Origins are a horizon apart, or a
    day if that is less, and are thinned at random where a fold would have too many rows.
    """
    clock, grid = plan.clock, plan.clock.grid
    delay, stop = grid.steps(plan.delay), clock.first + len(clock)
    spacing = plan.horizon if plan.horizon.seconds < DAY else Span(DAY, local=True)
    count = max(int(_HELD_OUT * len(clock)) // grid.steps(spacing), n_folds)
    origins = grid.after(stop + delay, spacing, -np.arange(count + delay // grid.steps(spacing), 0, -1))
    origins = origins[(origins < stop) & (origins > clock.first + 2 * delay + 1)]
    if len(origins) < n_folds:
        raise TooFewReadings
    folds, rng, most = [], np.random.default_rng(0), max(_MOST_ROWS // grid.steps(plan.horizon), 20)
    for run in np.array_split(origins, n_folds):
        past = Clock.over(grid, clock.first, run[0] - delay, clock.region)
        known = {name: values[: len(past)] for name, values in plan.covariates.items()}
        chosen = np.sort(rng.permutation(run)[:most])
        folds.append(
            (
                Plan.training(past, known, plan.horizon, plan.delay, run[0]),
                Plan.forecasting(clock, plan.covariates, plan.horizon, plan.delay, chosen),
            )
        )
    return folds


def squared_error(forecast: np.ndarray, load: np.ndarray, plan: Plan) -> float:
    """The mean over the rows with a reading and covariates: NaN if there is none, infinite if one has no forecast."""
    actual = load[plan.target]
    rows = ~np.isnan(actual + sum(values[plan.target] for values in plan.covariates.values()))
    if not rows.any():
        return np.nan
    with np.errstate(over="ignore"):
        error = float(np.mean((forecast[rows] - actual[rows]) ** 2))
    return np.inf if np.isnan(error) else error


def over_folds(errors: np.ndarray) -> np.ndarray:
    """The RMSE from mean squared errors by fold, along the last axis. Folds that are NaN are left out."""
    scored = ~np.isnan(errors)
    with np.errstate(invalid="ignore"):
        return np.sqrt(np.where(scored, errors, 0).sum(axis=-1) / scored.sum(axis=-1))
