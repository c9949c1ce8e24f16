"""Whether a series gets a structural model beside its lagged one, and of what size."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dkernel.forecasting.kinds.auto.shares import blend, fit_shares
from dkernel.forecasting.kinds.auto.structural import CS, FEWEST_DAYS, StructuralFit
from dkernel.forecasting.kinds.base import Fit, Rng, State
from dkernel.forecasting.kinds.direct import Rows
from dkernel.forecasting.plan import Plan

LEAST_PERSISTENCE = 0.7
"""Below this `persistence`, as in nearly all homes, the errors are noise that no calendar or weather explains."""

_SMALL, _FULL = 0.25, 1.0
_AGGREGATE = 0.95  # the persistence from which the full size is tried at once
_WEATHER_DRIVEN = 0.2  # the covariates' gain that a fleet's other meters need for the small size to be tried
# The held-out MAE over the lagged model's at which a small model is kept, and the full size is tried.
# Its own held-out errors are the easier ones, since its folds are not forward, so a slight gain is none.
_WORTH_KEEPING, _WORTH_FULL = 0.96, 0.88


@dataclass(frozen=True)
class Series:
    """A load, the rows `index` of its training plan that it learns from, and its covariates' moments and weights."""

    load: np.ndarray
    plan: Plan
    index: np.ndarray
    moments: dict[str, tuple[float, float]]
    weights: dict[str, float]

    @property
    def is_long_enough(self) -> bool:
        """Whether its rows come to the days that a structural model needs."""
        return len(self.index) >= FEWEST_DAYS * self.plan.clock.grid.slots

    def fit(self, size: float, rng: Rng, Cs: Sequence[float] = CS) -> StructuralFit:
        """Its structural model."""
        used = {name: weight for name, weight in self.weights.items() if weight}
        units = {name: (self.moments[name][0], self.moments[name][1] / used[name] ** 0.5) for name in used}
        return StructuralFit.of(self.load, self.plan, self.index, units, size, rng, Cs)


def persistence(rows: Rows, plan: Plan) -> float:
    """The correlation of the departures from the baseline load an hour apart, or a step if that is longer."""
    lag, y = max(plan.clock.grid.slots // 24, 1), rows.y
    return float(y[lag:] @ y[:-lag] / (y @ y + 1e-30))


def with_best_structure(
    lagged: Fit, series: Series, rng: Rng, persistence: float, gain: float, *, is_alone: bool
) -> Fit:
    """`lagged`, blended with a structural model if one lowers its held-out error. `gain` is the covariates' total."""
    is_promising = persistence >= _AGGREGATE or is_alone or gain >= _WEATHER_DRIVEN
    if persistence < LEAST_PERSISTENCE or not is_promising or not series.is_long_enough:
        return lagged
    best, least = lagged, 1.0 if persistence >= _AGGREGATE else _WORTH_KEEPING
    for size in [_FULL] if persistence >= _AGGREGATE else [_SMALL, _FULL]:
        fit, ratio = _attempt(lagged, series, size, rng)
        if ratio < least:
            best, least = fit, ratio
        if ratio > _WORTH_FULL:
            break
    return best


def with_tuned_structure(lagged: Fit, series: Series, rng: Rng) -> Fit:
    """`lagged`, blended with a structural model as its `Fit.tuned` says."""
    tuned = lagged.tuned["structural"]
    return _joined(lagged, series.fit(tuned["size"], rng, [tuned["C"]]), tuned)


def _attempt(lagged: Fit, series: Series, size: float, rng: Rng) -> tuple[Fit, float]:
    """The blend, and its held-out MAE over that of `lagged`."""
    assert lagged.held_out is not None
    structural, actual = series.fit(size, rng), series.load[series.plan.target]
    shares = fit_shares(lagged.held_out, structural.held_out, actual, series.plan)
    held_out = blend(lagged.held_out, structural.held_out, shares, series.plan)
    ratio = np.nansum(abs(held_out - actual)) / (np.nansum(abs(lagged.held_out - actual)) + 1e-300)
    tuned = {"size": size, "C": structural.C, "shares": shares.tolist()}
    return replace(_joined(lagged, structural, tuned), held_out=held_out), float(ratio)


def _joined(lagged: Fit, structural: StructuralFit, tuned: State) -> Fit:
    state = lagged.state | {"structural": structural.state, "shares": np.array(tuned["shares"])}
    if tuned["size"] == _FULL:  # It is most of the forecast, so each night fits it again instead of updating the rest.
        state = {key: value for key, value in state.items() if key not in ("seen", "curvature", "mean_weight")}
    return replace(lagged, state=state, tuned=lagged.tuned | {"structural": tuned})
