"""The lagged model: a global model of the fleet, plus a model of each meter's residuals.

Both are Fixed-Size LS-SVRs. The global model learns what meters have in common from far more rows than any one of
them has. Cross-validation regularises each residual model: for a noisy household it all but vanishes, and for a
building it does most of the work. A noisy series is also blended with an hourly linear model, whose errors differ
enough to lower the error a little.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkernel.forecasting.kinds.auto import update
from dkernel.forecasting.kinds.auto.covariates import without_unused
from dkernel.forecasting.kinds.auto.hourly import fit_hourly, predict_hourly
from dkernel.forecasting.kinds.auto.pooled import predict_pooled
from dkernel.forecasting.kinds.auto.search import (
    best_of,
    meter_basis,
    search,
    search_table,
)
from dkernel.forecasting.kinds.base import Fit, Rng, State
from dkernel.forecasting.kinds.direct import DirectModel, Rows, Scaling, input_bounds, pack, unpack
from dkernel.forecasting.plan import Plan
from dkernel.solvers.nystroem import squared_errors

# The largest model's landmarks, and the fall in validation MSE that smaller ones must reach for it to be tried.
# A series that stands alone has to learn by itself what a global model would have taught it.
_LARGEST_IN_A_FLEET, _LARGEST_ALONE = (448, 0.5), (1024, 0.25)

# The hourly model's share, where its squared error on the training rows is within this ratio of the kernel models'.
_HOURLY_SHARE, _HOURLY_RATIO = 0.3, 1.15


@dataclass(frozen=True)
class Series:
    """A load with its training plan and rows, the `covariate_weights` that it is fitted with, and its noisiness."""

    load: np.ndarray
    plan: Plan
    scaling: Scaling
    rows: Rows
    weights: dict[str, float]
    is_noisy: bool


def fit_lagged(series: Series, rng: Rng, shared: State | None, tuned: State | None, *, hold_out: bool) -> Fit:
    """One series' model. A search gives `Fit.held_out` too, if asked to `hold_out`."""
    load, plan, scaling, weights = series.load, series.plan, series.scaling, series.weights
    rows = without_unused(series.rows, weights)
    hourly, hourly_error = fit_hourly(rows, plan)
    rows = replace(rows, y=rows.y - predict_pooled(shared, series.rows.X))
    most, worth = _LARGEST_IN_A_FLEET if shared else _LARGEST_ALONE
    landmarks = rows.draw(most, rng)
    held_out, table = None, dict[str, list[Any]]()
    if tuned:
        basis = meter_basis(rows, weights, landmarks[: tuned["n_landmarks"]], tuned["lengthscale"])
        gram = basis.gram(rows.X, rows.y, rows.weights)
    else:
        trials = search(rows, weights, landmarks, worth, expect_little=series.is_noisy and bool(shared))
        count, lengthscale = best_of(trials)
        best, table = trials[count, lengthscale], search_table(trials, scaling.std)
        basis, gram = best.basis, best.gram
        tuned = {"n_landmarks": count, "lengthscale": lengthscale, "C": best.best_C}
        if hold_out:
            held_out = np.full(len(plan), np.nan)
            held_out[rows.index] = load[plan.target[rows.index]] - best.held_out_errors(rows) * scaling.std
    solution = basis.solve(gram, [tuned["C"]])
    model = pack(basis.expansion(solution[:, 0]))
    state = {"scaling": vars(scaling), "bounds": input_bounds(rows.X), "model": model}
    if hourly_error < _HOURLY_RATIO * squared_errors(gram, solution)[0]:
        state["periodic"] = {"share": _HOURLY_SHARE, "coefficients": hourly}
    state |= update.for_updates(load, plan, rows, basis, gram, solution)
    return Fit(state, tuned, table, held_out)


def predict_lagged(state: State, load: np.ndarray, plan: Plan, shared: State | None) -> np.ndarray:
    """A forecast for each row of `plan`."""
    scaling, model = Scaling(**state["scaling"]), own_model(state)
    features = scaling.features(load, plan)
    X = features.X.clip(*model.bounds)
    departure = model.expansion(X) + predict_pooled(shared, features.X)
    if model.hourly is not None:
        departure += model.share * (predict_hourly(model.hourly, X, plan) - departure)
    return scaling.restore(departure, features)


def own_model(state: State) -> DirectModel:
    """The series' own kernel model and hourly model."""
    hourly = (state["periodic"]["share"], state["periodic"]["coefficients"]) if "periodic" in state else ()
    return DirectModel(unpack(state["model"]), state["bounds"], state["scaling"]["std"], *hourly)
