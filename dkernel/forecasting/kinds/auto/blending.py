"""Whether a series gets a structural model beside its lagged one, and of what size."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dkernel.forecasting.kinds.auto.lagged import Series
from dkernel.forecasting.kinds.auto.shares import blend, fit_shares
from dkernel.forecasting.kinds.auto.structural import CS, StructuralFit
from dkernel.forecasting.kinds.base import FOR_UPDATES, Fit, State
from dkernel.forecasting.kinds.direct import Rows
from dkernel.forecasting.plan import Plan

_FEWEST_DAYS = 28
_SMALL, _FULL = 0.25, 1.0
_AGGREGATE = 0.95  # the persistence from which the full size is tried at once
_WEATHER_DRIVEN = 0.2  # the covariates' gain that a fleet's other meters need for the small size to be tried
# The held-out MAE over the lagged model's at which a small model is kept, and at which the full size is tried.
# Its own held-out errors are the easier ones, since its folds are not forward, so a slight gain is none.
_WORTH_KEEPING, _WORTH_FULL = 0.96, 0.88


def persistence(rows: Rows, plan: Plan) -> float:
    """The correlation of the departures from the baseline load an hour apart.

    With longer steps it is what their correlation would come to in an hour, if it decayed evenly.
    """
    slots, y = plan.clock.grid.slots, rows.y
    lag = max(slots // 24, 1)
    return max(float(y[lag:] @ y[:-lag] / (y @ y + 1e-30)), 0) ** min(slots / 24, 1)


def with_best_structure(lagged: Fit, series: Series, *, is_alone: bool) -> Fit:
    """`lagged`, blended with a structural model if one lowers its held-out error."""
    is_aggregate = series.plan.clock.grid.slots >= 24 and persistence(series.rows, series.plan) >= _AGGREGATE
    is_promising = is_aggregate or is_alone or sum(lagged.tuned["covariates"].values()) >= _WEATHER_DRIVEN
    if not is_promising or len(series.rows.y) < _FEWEST_DAYS * series.plan.clock.grid.slots:
        return lagged
    best, least = lagged, 1.0 if is_aggregate else _WORTH_KEEPING
    for size in [_FULL] if is_aggregate else [_SMALL, _FULL]:
        fit, ratio = _attempt(lagged, series, size)
        if ratio < least:
            best, least = fit, ratio
        if ratio > _WORTH_FULL:
            break
    return best


def with_tuned_structure(lagged: Fit, series: Series) -> Fit:
    """`lagged`, blended with a structural model as its `Fit.tuned` says."""
    tuned = lagged.tuned["structural"]
    return _joined(lagged, _fit(series, tuned["size"], [tuned["C"]]), tuned)


def _fit(series: Series, size: float, Cs: Sequence[float]) -> StructuralFit:
    moments, weights = series.scaling.covariates, series.weights
    units = {name: (mean, std / weights[name] ** 0.5) for name, (mean, std) in moments.items() if weights[name]}
    return StructuralFit.of(series.load, series.plan, series.rows.index, units, size, Cs)


def _attempt(lagged: Fit, series: Series, size: float) -> tuple[Fit, float]:
    """The blend, and its held-out MAE over that of `lagged`."""
    assert lagged.held_out is not None
    structural, actual = _fit(series, size, CS), series.load[series.plan.target]
    shares = fit_shares(lagged.held_out, structural.held_out, actual, series.plan)
    held_out = blend(lagged.held_out, structural.held_out, shares, series.plan)
    ratio = np.nansum(abs(held_out - actual)) / (np.nansum(abs(lagged.held_out - actual)) + 1e-300)
    tuned = {"size": size, "C": structural.C, "shares": shares.tolist()}
    return replace(_joined(lagged, structural, tuned), held_out=held_out), float(ratio)


def _joined(lagged: Fit, structural: StructuralFit, tuned: State) -> Fit:
    state = lagged.state | {"structural": structural.state, "shares": np.array(tuned["shares"])}
    if tuned["size"] == _FULL:  # It is most of the forecast, so each night fits it again instead of updating the rest.
        state = {key: value for key, value in state.items() if key != FOR_UPDATES}
    return replace(lagged, state=state, tuned=lagged.tuned | {"structural": tuned})
