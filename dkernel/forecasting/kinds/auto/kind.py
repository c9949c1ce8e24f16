"""The default kind: a model of lagged readings, blended with a structural model where that helps.

The lagged model is a global model of the fleet, plus a model of each meter's residuals. Both are Fixed-Size LS-SVRs.
The global model learns what meters have in common from far more rows than any one of them has. Cross-validation
regularises each residual model: for a noisy household it all but vanishes, and for a building it does most of the
work. A noisy series is also blended with an hourly linear model, whose errors differ enough to lower the error a
little.

A series that follows the weather or the seasons, such as a region's, gets most of its forecast from the structural
model instead.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from dkernel.forecasting.kinds.auto import blending, update
from dkernel.forecasting.kinds.auto.covariates import (
    covariate_gains,
    covariate_names,
    covariate_weights,
    without_unused,
)
from dkernel.forecasting.kinds.auto.hourly import fit_hourly, predict_hourly
from dkernel.forecasting.kinds.auto.search import (
    SOME_LANDMARKS,
    Trial,
    basis_on,
    best_of,
    meter_basis,
    scaled_kernel,
    search,
    search_table,
)
from dkernel.forecasting.kinds.auto.shares import blend
from dkernel.forecasting.kinds.auto.structural import predict_structural, structural_reference
from dkernel.forecasting.kinds.base import Fit, Kind, Reference, Rng, State, TooFewReadings
from dkernel.forecasting.kinds.direct import DirectModel, Rows, Scaling, input_bounds, pack, unpack
from dkernel.forecasting.plan import Plan
from dkernel.solvers.nystroem import squared_errors

# The largest model's landmarks, and the fall in validation MSE that smaller ones must reach for it to be tried.
# A series that stands alone has to learn by itself what a global model would have taught it.
_LARGEST_IN_A_FLEET, _LARGEST_ALONE = (448, 0.5), (1024, 0.25)

# The hourly model's share, where its squared error on the training rows is within this ratio of the kernel models'.
_HOURLY_SHARE, _HOURLY_RATIO = 0.3, 1.15

_FEWEST_POOLED_METERS = 4
_POOLED_ROWS = 150_000
_POOLED_LANDMARKS = 512
_POOLED_LENGTHSCALE = 1.3
# The fleet's rows share their days' weather, so they hold less evidence than their count suggests.
_POOLED_CAUTION = 0.3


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
    """

    is_direct = True

    pool: bool = True
    structural: bool = True
    select_covariates: bool = True

    def for_counterfactuals(self) -> Self:
        return replace(self, structural=False, select_covariates=False)

    def sample_sizes(self, n_meters: int, n_positions: int) -> tuple[int, int]:
        if not self.pool or n_meters < _FEWEST_POOLED_METERS:
            return 0, 0
        # A sampled meter costs the features of its whole history, so long histories get fewer.
        meters = min(n_meters, max(64, 12 * _POOLED_ROWS // n_positions))
        return meters, _POOLED_ROWS // meters

    def sample(self, load: np.ndarray, plan: Plan, n_rows: int, rng: Rng) -> State:
        scaling = Scaling.of(load, plan)
        rows = Rows.of(load, plan, scaling)
        return rows.sample(n_rows, plan, rng) | {"names": rows.names, "covariates": scaling.covariates}

    def fit_shared(self, samples: Sequence[State], rng: Rng) -> State | None:
        if len(samples) < _FEWEST_POOLED_METERS:
            return None
        rows = Rows.pooled(samples[0]["names"], samples)
        weights = covariate_weights(covariate_gains(rows) if self.select_covariates else _alike(rows))
        rows = without_unused(rows, weights)
        basis = basis_on(scaled_kernel(rows, weights, _POOLED_LENGTHSCALE), _draw(rows, _POOLED_LANDMARKS, rng))
        trial = Trial.run(basis, rows)
        model = basis.expansion(basis.solve(trial.gram, [trial.best_C * _POOLED_CAUTION])[:, 0])
        covariates = {"covariates": samples[0]["covariates"], "weights": weights}
        return {"model": pack(model), "bounds": input_bounds(rows.X)} | covariates

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        scaling = Scaling.of(load, plan)
        if shared:
            scaling = replace(scaling, covariates=shared["covariates"])
        rows = Rows.of(load, plan, scaling)
        persistence = blending.persistence(rows, plan) if self.structural and not tuned else 0.0
        gains = tuned.get("covariates", _alike(rows)) if tuned else self._gains(rows, shared, persistence)
        weights = covariate_weights(gains)
        fit = _fit_lagged(load, plan, without_unused(rows, weights), scaling, weights, rng, shared, tuned, persistence)
        fit = replace(fit, tuned=fit.tuned | {"covariates": gains})
        series = blending.Series(load, plan, rows.index, scaling.covariates, weights)
        if tuned:
            return blending.with_tuned_structure(fit, series, rng) if "structural" in tuned else fit
        return blending.with_best_structure(fit, series, rng, persistence, sum(gains.values()), is_alone=not shared)

    def refit(self, previous: Fit, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None) -> Fit:
        state, model = previous.state, unpack(previous.state["model"])
        if "seen" not in state or not update.can_update(state["seen"], load, plan):
            return self.fit(load, plan, rng, shared, previous.tuned)
        basis, since = basis_on(model.kernel, model.centres), state["seen"]["stop"] - plan.clock.first
        if not update.is_same_basis(basis, state["curvature"]):
            return self.fit(load, plan, rng, shared, previous.tuned)
        state = state | {"seen": update.record_seen(load, plan, state["seen"])}
        if np.isnan(load[since:]).all():
            return Fit(state, previous.tuned)
        new = plan.derived(update.new_rows, since, self.memory_days)
        try:
            rows = Rows.of(load[-len(new.clock) :], new, Scaling(**state["scaling"]), fewest_days=0)
        except TooFewReadings:  # Their covariates are missing, or they follow a long gap.
            return self.fit(load, plan, rng, shared, previous.tuned)
        rows = without_unused(rows, previous.tuned.get("covariates", {}))
        errors = rows.y - model(rows.X) - _pooled(shared, rows.X)
        gram = basis.gram(rows.X, errors, rows.weights * rows.mean_weight / state["mean_weight"])
        model, curvature = update.stepped(model, basis, state["curvature"], gram, previous.tuned["C"])
        (low, high), (new_low, new_high) = state["bounds"], input_bounds(rows.X)
        bounds = np.stack([np.fmin(low, new_low), np.fmax(high, new_high)])
        return Fit(state | {"model": pack(model), "curvature": curvature, "bounds": bounds}, previous.tuned)

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        scaling = Scaling(**state["scaling"])
        features = scaling.features(load, plan)
        model = _lagged_model(state)
        X = features.X.clip(*model.bounds)
        departure = model.expansion(X) + _pooled(shared, features.X)
        if model.hourly is not None:
            departure += model.share * (predict_hourly(model.hourly, X, plan) - departure)
        lagged = scaling.restore(departure, features)
        if "structural" not in state:
            return lagged
        return blend(lagged, predict_structural(state["structural"], load, plan), state["shares"], plan)

    def reference(self, state: State, plan: Plan) -> Reference | None:
        return structural_reference(state["structural"], plan) if "structural" in state else None

    def direct_model(self, state: State) -> DirectModel | None:
        return None if "structural" in state else _lagged_model(state)

    def _gains(self, rows: Rows, shared: State | None, persistence: float) -> dict[str, float]:
        """See `covariate_gains`. A noisy meter says little by itself, so it starts from the fleet's choice."""
        names = covariate_names(rows)
        if not (self.select_covariates and names):
            return _alike(rows)
        fleet = shared.get("weights", {}) if shared else {}
        trusted = [name for name in names if fleet.get(name)]
        if shared and persistence < blending.LEAST_PERSISTENCE and (len(names) == 1 or trusted == names):
            return fleet if trusted else _alike(rows)
        return covariate_gains(rows, trusted)


def _lagged_model(state: State) -> DirectModel:
    hourly = (state["periodic"]["share"], state["periodic"]["coefficients"]) if "periodic" in state else ()
    return DirectModel(unpack(state["model"]), state["bounds"], state["scaling"]["std"], *hourly)


def _fit_lagged(
    load: np.ndarray,
    plan: Plan,
    rows: Rows,
    scaling: Scaling,
    weights: dict[str, float],
    rng: Rng,
    shared: State | None,
    tuned: State | None,
    persistence: float,
) -> Fit:
    hourly, hourly_error = fit_hourly(rows, plan)
    rows = replace(rows, y=rows.y - _pooled(shared, rows.X))
    most, worth = _LARGEST_IN_A_FLEET if shared else _LARGEST_ALONE
    landmarks = _draw(rows, most, rng)
    held_out, table = None, dict[str, list[Any]]()
    if tuned:
        basis = meter_basis(rows, weights, landmarks[: tuned["n_landmarks"]], tuned["lengthscale"])
        gram = basis.gram(rows.X, rows.y, rows.weights)
    else:
        trials = search(rows, weights, landmarks, worth)
        count, lengthscale = best_of(trials)
        best, table = trials[count, lengthscale], search_table(trials, scaling.std)
        basis, gram = best.basis, best.gram
        tuned = {"n_landmarks": count, "lengthscale": lengthscale, "C": best.best_C}
        if plan.quantiles or persistence >= blending.LEAST_PERSISTENCE:
            held_out = np.full(len(plan), np.nan)
            held_out[rows.index] = load[plan.target[rows.index]] - best.held_out_errors(rows) * scaling.std
    solution = basis.solve(gram, [tuned["C"]])
    model = pack(basis.expansion(solution[:, 0]))
    state = {"scaling": vars(scaling), "bounds": input_bounds(rows.X), "model": model}
    if hourly_error < _HOURLY_RATIO * squared_errors(gram, solution)[0]:
        state["periodic"] = {"share": _HOURLY_SHARE, "coefficients": hourly}
    # The few large models would need megabytes for this, so they pass over their window instead.
    if len(basis.landmarks) <= SOME_LANDMARKS:
        state |= {"seen": update.record_seen(load, plan), "curvature": update.curvature_of(basis, gram)}
        state["mean_weight"] = rows.mean_weight
    return Fit(state, tuned, table, held_out)


def _alike(rows: Rows) -> dict[str, float]:
    return dict.fromkeys(covariate_names(rows), 1.0)


def _draw(rows: Rows, count: int, rng: Rng) -> np.ndarray:
    return rows.X[rng.choice(len(rows.y), min(count, len(rows.y)), replace=False)]


def _pooled(shared: State | None, X: np.ndarray) -> np.ndarray | float:
    if not shared:
        return 0.0
    if "prepared" not in shared:  # Set up once, for all the meters of the task that has read this state.
        shared["prepared"] = unpack(shared["model"]).prepared()
    return shared["prepared"](X.clip(*shared["bounds"]))
