"""Out-of-sample forecasts within a training window: a held-out span, or rolling origins."""

from dataclasses import replace

import numpy as np

from dkernel.forecasting.intervals.calibration import TRACKED_DAYS
from dkernel.forecasting.kinds.base import Fit, Kind, Rng, State, TooFewReadings
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import DAY, Span

# Held-out spans take one of a few lengths, so that a batch's meters share their plans.
_DAYS = np.array([2, 3, 5, 7, 10, 14, 21, 28, 42, 56, 84, 126, 182, 273, 365])
_SHARE_HELD_OUT = 0.4
_FEWEST_ERRORS = 20
_SHARE_IN_FOLDS = 0.25
_MOST_ROWS = 6000


def held_out_forecasts(
    kind: Kind, fit: Fit, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None
) -> tuple[np.ndarray, Plan]:
    """Forecasts of up to the last year of a training plan, and the plan that they go with.

    They are those of `fit` if it has any. Otherwise the model is fitted again, with the same
    hyper-parameters, on the earlier readings alone.
    """
    slots = plan.clock.grid.slots
    if fit.held_out is not None:
        span = (len(load) - plan.target[np.isfinite(fit.held_out).argmax()]) / slots
        later = plan.derived(_last_rows, int(_DAYS[min(np.searchsorted(_DAYS, span), len(_DAYS) - 1)]) * slots)
        forecast = fit.held_out[-len(later) :]
    else:
        span = _SHARE_HELD_OUT * (len(load) - np.isfinite(load).argmax()) / slots
        split = len(load) - int(_DAYS[max(np.searchsorted(_DAYS, span, "right") - 1, 0)]) * slots
        state = kind.fit(load[:split], plan.derived(_before, split), rng, shared, fit.tuned).state
        later = plan.derived(since, split)
        forecast = kind.predict(state, load, later, shared) if len(later) else np.empty(0)
    if np.isfinite(load[later.target] - forecast).sum() < _FEWEST_ERRORS:
        raise TooFewReadings
    return forecast, later


def trainable(plan: Plan) -> np.ndarray:
    """For a kind that fits on positions and not on rows: whether a training plan lets it learn each.

    A plan that lacks only some of the first positions, for want of an origin, holds nothing back.
    """
    grid, allowed = plan.clock.grid, np.zeros(len(plan.clock), bool)
    allowed[plan.target] = True
    return allowed | allowed[grid.steps(plan.delay) + grid.steps(plan.horizon) + 2 * grid.slots :].all()


def since(plan: Plan, stop: int) -> Plan:
    """The forecasts that a model of the readings before position `stop` would go on to make."""
    clock, grid = plan.clock, plan.clock.grid
    earliest = stop + grid.steps(plan.delay)
    origins = np.union1d(plan.origin[plan.origin >= earliest], [earliest])
    # Long horizons overlap. An odd stride that is no multiple of a week keeps every weekday.
    stride = max(len(origins) * grid.steps(plan.horizon) // max(3 * (len(clock) - stop), 1), 1) | 1
    origins = origins[origins < len(clock)][:: stride + 2 * (stride % 7 == 0)]
    return plan.forecasts_from(origins + clock.first)


def track_record(plan: Plan, stop: int) -> Plan:
    """Forecasts, one horizon after another, by a model whose readings ended at the tick `stop`.

    They cover the `TRACKED_DAYS` before each cutoff of a forecasting plan. Their origins depend on
    `stop` alone, so a backtest and a live forecast see the same record.
    """
    clock, grid = plan.clock, plan.clock.grid
    steps, earliest = grid.steps(plan.horizon), int(grid.after(stop, plan.delay)[0])
    first, last = clock.first + plan.cutoff.min() - TRACKED_DAYS * grid.slots, clock.first + plan.cutoff.max()
    turns = np.arange(max((first - earliest) // steps - 1, 0), max((last - earliest) // steps + 2, 1))
    origins = grid.after(earliest, plan.horizon, turns)
    origins = origins[(grid.before(origins, plan.delay) > clock.first) & (origins < last)]
    record = plan.forecasts_from(origins)
    # Horizons of local days can meet unevenly at a clock change.
    rising = record.target > np.maximum.accumulate(np.append(-1, record.target))[:-1]
    return record.only(rising)


def _last_rows(plan: Plan, count: int) -> Plan:
    return plan.only(slice(-count, None))


def _before(plan: Plan, stop: int) -> Plan:
    return replace(plan.between(0, stop), quantiles=())


def rolling_folds(plan: Plan, n_folds: int) -> list[tuple[Plan, Plan]]:
    """For each fold a plan to train on, and one to forecast from the origins that follow it.

    The folds share out the last quarter of the training `plan`. Origins are a horizon apart, or a
    day if that is less, and are thinned at random where a fold would have too many rows.
    """
    clock, grid = plan.clock, plan.clock.grid
    delay, stop = grid.steps(plan.delay), clock.first + len(clock)
    spacing = plan.horizon if plan.horizon.seconds < DAY else Span(DAY, local=True)
    count = max(int(_SHARE_IN_FOLDS * len(clock)) // grid.steps(spacing), n_folds)
    origins = grid.after(stop + delay, spacing, -np.arange(count + delay // grid.steps(spacing), 0, -1))
    origins = origins[(origins < stop) & (origins > clock.first + 2 * delay + 1)]
    if len(origins) < n_folds:
        raise TooFewReadings
    folds, rng, most = [], np.random.default_rng(0), max(_MOST_ROWS // grid.steps(plan.horizon), 20)
    for run in np.array_split(origins, n_folds):
        past = plan.between(0, run[0] - delay - clock.first).training_rows(run[0])
        folds.append((past, plan.forecasts_from(np.sort(rng.permutation(run)[:most]))))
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
