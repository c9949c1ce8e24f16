"""The default kind: a model of lagged readings, blended with a structural model where that helps.

A home's forecast comes from the lagged model alone. A series that follows the weather or the seasons, such as a
region's, gets most of it from the structural model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dkernel.forecasting.kinds.auto import blending
from dkernel.forecasting.kinds.auto.covariates import covariate_gains, covariate_names, covariate_weights
from dkernel.forecasting.kinds.auto.lagged import Series, fit_lagged, own_model, predict_lagged
from dkernel.forecasting.kinds.auto.pooled import fit_pooled
from dkernel.forecasting.kinds.auto.refit import update_lagged
from dkernel.forecasting.kinds.auto.shares import blend
from dkernel.forecasting.kinds.auto.shifts import follow_shifts
from dkernel.forecasting.kinds.auto.structural import predict_structural, structural_reference
from dkernel.forecasting.kinds.base import Fit, Kind, Reference, Rng, State
from dkernel.forecasting.kinds.direct import DirectModel, Rows, Scaling
from dkernel.forecasting.plan import Plan

_FEWEST_POOLED_METERS = 4
_POOLED_ROWS, _POOLED_METERS = 150_000, (64, 512)
_NOISY_ROWS = 6000  # enough to show a covariate that matters to one home and not to its fleet
_NOISY = 0.7  # Below this persistence, as in nearly all homes, errors are noise that no calendar or weather explains.


@dataclass(frozen=True, kw_only=True)
class Auto(Kind):
    """``kind = "auto"``.

    Attributes
    ----------
    pool : bool
        Fit the global model. Without it a meter's forecast depends on no other meter's readings.
    structural : bool
        Try the structural model on series that may gain from it.
    select_covariates : bool
        Weight the covariates by forward validation, and leave out those that do not help.
    follow_shifts : bool
        Let the forecast follow a sudden, lasting change within days.
    """

    is_direct = True

    pool: bool = True
    structural: bool = True
    select_covariates: bool = True
    follow_shifts: bool = True

    def for_counterfactuals(self) -> Self:
        return replace(self, structural=False, select_covariates=False, follow_shifts=False)

    def sample_sizes(self, n_meters: int, n_positions: int) -> tuple[int, int]:
        if not self.pool or n_meters < _FEWEST_POOLED_METERS:
            return 0, 0
        # A sampled meter costs the features of its whole history, so long histories get fewer.
        meters = min(n_meters, int(np.clip(12 * _POOLED_ROWS // n_positions, *_POOLED_METERS)))
        return meters, _POOLED_ROWS // meters

    def sample(self, load: np.ndarray, plan: Plan, n_rows: int, rng: Rng) -> State:
        scaling = Scaling.of(load, plan)
        rows = Rows.of(load, plan, scaling)
        return rows.sample(n_rows, plan, rng) | {"names": rows.names, "covariates": scaling.covariates}

    def fit_shared(self, samples: Sequence[State], rng: Rng) -> State | None:
        if len(samples) < _FEWEST_POOLED_METERS:
            return None
        rows = Rows.pooled(samples[0]["names"], samples)
        gains = self._gains(rows)
        n_positions = 1 + int(max(sample["position"].max() for sample in samples))
        return fit_pooled(rows, covariate_weights(gains), n_positions, rng) | {
            "covariates": samples[0]["covariates"],
            "gains": gains,
        }

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        scaling = Scaling.of(load, plan)
        if shared:
            scaling = replace(scaling, covariates=shared["covariates"])
        rows = Rows.of(load, plan, scaling)
        is_noisy = blending.persistence(rows, plan) < _NOISY
        gains = tuned["covariates"] if tuned and "covariates" in tuned else self._gains(rows, shared, is_noisy=is_noisy)
        series = Series(load, plan, scaling, rows, covariate_weights(gains), is_noisy)
        may_blend = self.structural and not is_noisy
        fit = fit_lagged(series, rng, shared, tuned, hold_out=may_blend or bool(plan.quantiles))
        fit = replace(fit, tuned=fit.tuned | {"covariates": gains})
        if tuned and "structural" in tuned:
            return blending.with_tuned_structure(fit, series)
        if may_blend and not tuned:
            return blending.with_best_structure(fit, series, is_alone=not shared)
        return replace(fit, state=fit.state | {"follows_shifts": self.follow_shifts and is_noisy})

    def refit(self, previous: Fit, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None) -> Fit:
        state = update_lagged(previous, load, plan, shared, self.memory_days)
        return Fit(state, previous.tuned) if state else self.fit(load, plan, rng, shared, previous.tuned)

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        forecast = predict_lagged(state, load, plan, shared)
        if "structural" in state:
            structural = predict_structural(state["structural"], load, plan, shifts=self.follow_shifts)
            return blend(forecast, structural, state["shares"], plan)
        return follow_shifts(forecast, load, plan) if state.get("follows_shifts") else forecast

    def reference(self, state: State, plan: Plan) -> Reference | None:
        return structural_reference(state["structural"], plan) if "structural" in state else None

    def direct_model(self, state: State) -> DirectModel | None:
        return None if "structural" in state or state.get("follows_shifts") else own_model(state)

    def _gains(self, rows: Rows, shared: State | None = None, *, is_noisy: bool = False) -> dict[str, float]:
        """See `covariate_gains`. A meter keeps what its fleet uses, and a noisy one tests only for the rest."""
        names = covariate_names(rows)
        if not (self.select_covariates and names):
            return dict.fromkeys(names, 1.0)
        fleet = shared.get("gains", {}) if shared else {}
        trusted = [name for name in names if fleet.get(name)]
        if not (is_noisy and shared):
            return covariate_gains(rows, trusted)
        return fleet if trusted == names else covariate_gains(rows, trusted, _NOISY_ROWS)
