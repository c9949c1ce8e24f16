"""Fixed-Size kernel quantile regression, about a least-squares centre.

Fitted directly, each level would have to learn the whole shape of the load again, from errors that
look smaller than they will be. So one model learns the shape, and the levels are fitted to its
cross-validated errors, each divided by the size that a log-linear model expects of it.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from scipy.special import logit

from dkernel.forecasting.evaluation.held_out import trainable
from dkernel.forecasting.features.direct import Features
from dkernel.forecasting.features.quantile import seasonal_inputs, with_peaks
from dkernel.forecasting.kinds.base import (
    Fit,
    Kind,
    Rng,
    State,
    TooFewReadings,
    Values,
    check_above,
    checked_kernel,
    listed,
)
from dkernel.forecasting.kinds.direct import Rows, Scaling, input_bounds, pack, unpack
from dkernel.forecasting.plan import Plan
from dkernel.kernels import Kernel
from dkernel.kernels.spec import from_spec, to_spec
from dkernel.solvers.cross_validation import block_grams, fold_errors, fold_solutions
from dkernel.solvers.log_linear import fit_log_linear
from dkernel.solvers.memory import check_landmarks
from dkernel.solvers.nystroem import Basis, Expansion
from dkernel.solvers.pinball import QuantileCurves, nystroem_quantiles
from dkernel.timegrid import FEWEST_DAYS_FOR_SEASONS
from dkernel.tuning.folds import fold_edges

_LEVELS = np.array([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
_FOLDS = 6
_ERROR_ROWS, _ERROR_LANDMARKS = 20_000, 128
_ERROR_C, _SIZE_PENALTY = 1.0, 10.0  # in days of evidence
_FEWEST_DAYS = 2
# With fewer days of readings these inputs could only extrapolate, and are left out.
_DAYS_NEEDED = {"year_sin": FEWEST_DAYS_FOR_SEASONS, "year_cos": FEWEST_DAYS_FOR_SEASONS, "trend": 550}

# Relative lengthscales of the calendar. A covariate's is 1, and grows with the count of its columns.
_WIDTHS = {"day_sin": 0.6, "day_cos": 0.6, "year_sin": 1.5, "year_cos": 1.5, "trend": 20.0}
_WIDTHS |= dict.fromkeys(("week_sin", "week_cos"), 4.0)
_WIDTHS |= dict.fromkeys(("half_day_sin", "half_day_cos", "after_day_off", "before_day_off", "holiday"), 2.0)


@dataclass(frozen=True, kw_only=True)
class Quantile(Kind):
    """``kind = "quantile"``. A list of values for `lengthscale` or `C` is searched.

    Attributes
    ----------
    inputs : {"recent", "calendar"}
        The recent readings, the calendar and the covariates; or the last two alone, for horizons
        at which the recent readings say little.
    lengthscale : float or tuple of float
        In units of the typical distance of a row from the mean.
    C : float or tuple of float
        Of the centre.
    """

    inputs: Literal["recent", "calendar"] = "recent"
    kernel: str | dict[str, Any] = "RBF"
    lengthscale: Values = (1.0, 2.0)
    C: Values = (1e-2, 1e-1, 1.0, 1e1, 1e2)
    n_landmarks: int = 384
    has_quantiles = True
    is_direct = True

    def __post_init__(self) -> None:
        checked_kernel(self.kernel)
        check_above(self, lengthscale=0, C=0, n_landmarks=0)

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        scaling, last_day = _Scaling.of(load, plan), int(plan.clock.dates[-1].astype(np.int64))
        rows = (
            Rows.of(load, plan, scaling) if self.inputs == "recent" else _calendar_rows(load, plan, scaling, last_day)
        )
        scale = _input_scale(rows, len(rows.y) / plan.clock.grid.slots)
        X, y, weights, edges = rows.X / scale, rows.y, rows.weights, fold_edges(len(rows.y), _FOLDS, "contiguous")
        landmarks = X[rng.choice(len(X), min(self.n_landmarks, len(X)), replace=False)]
        check_landmarks(len(landmarks))
        widths, Cs = (listed((tuned or vars(self))[name]) for name in ("lengthscale", "C"))

        trials, table = [], []
        for width in widths:
            basis = Basis.build(
                self._kernel(width), landmarks, linear=range(len(scale)), linear_penalty=0.1, dtype=np.float32
            )
            grams = block_grams(basis, X, y, weights, edges)
            folds = fold_solutions(basis, grams, Cs, forward=False)
            trials.append((basis, np.sum(grams, axis=0), folds))
            table.append(np.sqrt(fold_errors(grams, folds).mean(axis=0)) * scaling.std)
        i, j = np.unravel_index(np.argmin(table), np.shape(table))
        basis, gram, folds = trials[i]
        held_out = [_centre(basis, fit[:, j])(X[edges[k] : edges[k + 1]]) for k, fit in folds.items()]
        state = {
            "scaling": vars(scaling),
            "last_day": last_day,
            "scale": scale,
            "bounds": input_bounds(X),
            "centre": pack(_centre(basis, basis.solve(gram, [Cs[j]])[:, 0])),
            "errors": self._fit_errors(X, y - np.concatenate(held_out), landmarks, plan, rng),
        }
        search = {"lengthscale": np.repeat(widths, len(Cs)).tolist(), "C": Cs * len(widths)}
        search["rmse"] = np.ravel(table).tolist()
        return Fit(state, {"lengthscale": widths[i], "C": Cs[j]}, {} if tuned else search)

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        return self.predict_quantiles(state, load, plan, np.array([0.5]))[0]

    def predict_quantiles(self, state: State, load: np.ndarray, plan: Plan, levels: np.ndarray) -> np.ndarray:
        scaling = _Scaling(**state["scaling"])
        if self.inputs == "recent":
            features = scaling.features(load, plan)
            X, baseline = features.X, features.baseline
        else:
            X, baseline = seasonal_inputs(plan, scaling.covariates, state["last_day"])[1], np.zeros(len(plan))
        X = (X / state["scale"]).clip(*state["bounds"])
        errors = state["errors"]
        curves = QuantileCurves(**errors["curves"] | {"kernel": from_spec(errors["curves"]["kernel"])})
        log_size = errors["size"][:-1] @ _size_inputs(X, errors["moments"]) + errors["size"][-1]
        offsets = _at_levels(curves(X), levels) * np.exp(log_size.clip(*errors["bounds"])) * errors["unit"]
        return (offsets + unpack(state["centre"])(X) + baseline) * scaling.std + scaling.mean

    def _kernel(self, lengthscale: float) -> Kernel:
        return from_spec(self.kernel).rescaled(lengthscale)

    def _fit_errors(self, X: np.ndarray, errors: np.ndarray, landmarks: np.ndarray, plan: Plan, rng: Rng) -> State:
        rows = np.sort(rng.choice(len(X), min(len(X), _ERROR_ROWS), replace=False))
        per_day = max(plan.clock.grid.slots * len(rows) / len(X), 1)
        X, unit = X[rows], float(abs(errors).mean()) + 1e-9
        errors, moments = (errors[rows] / unit).astype(np.float32), np.stack([X.mean(axis=0), X.std(axis=0) + 1e-3])
        inputs = _size_inputs(X, moments)
        size = fit_log_linear(inputs, abs(errors), _SIZE_PENALTY * per_day)
        log_size, basis = size[:-1] @ inputs + size[-1], Basis.build(self._kernel(1.0), landmarks[:_ERROR_LANDMARKS])
        scaled = errors / np.exp(log_size)
        curves, _ = nystroem_quantiles(basis, X, scaled, _LEVELS, _ERROR_C / per_day, None, tol=2e-3, max_iter=100)
        return {
            "unit": unit,
            "moments": moments,
            "size": size,
            "bounds": np.array([log_size.min() - 0.5, log_size.max() + 0.5]),
            "curves": vars(curves) | {"kernel": to_spec(curves.kernel)},
        }


class _Scaling(Scaling):
    def features(self, load: np.ndarray, plan: Plan) -> Features:
        return with_peaks(super().features(load, plan), (load - self.mean) / self.std, plan, self.covariates)


def _centre(basis: Basis, coefficients: np.ndarray) -> Expansion:
    """In double precision: a wide kernel has large weights that cancel, and their rounding would shift every level."""
    expansion = basis.expansion(coefficients)
    return replace(expansion, centres=expansion.centres.astype(np.float64))


def _size_inputs(X: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """An error may grow with an input, or with its distance from the mean."""
    standard = np.arcsinh((X - moments[0]) / moments[1]).T
    return np.vstack([standard, abs(standard)])


def _calendar_rows(load: np.ndarray, plan: Plan, scaling: Scaling, last_day: int) -> Rows:
    """Every `trainable` position is a row, even those that no origin of the plan reaches."""
    positions = np.arange(len(load))
    whole = replace(plan, origin=positions, target=positions)
    names, X = seasonal_inputs(whole, scaling.covariates, last_day)
    index = np.flatnonzero(trainable(plan) & ~np.isnan(load + X.sum(axis=1)))
    if len(index) < max(_FEWEST_DAYS * plan.clock.grid.slots, _FOLDS):
        raise TooFewReadings
    return Rows(names, X[index], (load[index] - scaling.mean) / scaling.std, np.ones(len(index)), index)


def _input_scale(rows: Rows, n_days: float) -> np.ndarray:
    """Divisors after which the rows lie at a typical distance of 1 from their mean."""
    n_covariates = sum(name.endswith(":now") for name in rows.names)
    widths = np.array([n_covariates**0.5 if ":" in name else _WIDTHS.get(name, 1.0) for name in rows.names])
    widths[[n_days < _DAYS_NEEDED.get(name, 0) for name in rows.names]] = np.inf
    return (widths * np.sqrt((rows.X.var(axis=0) / widths**2).sum())).astype(np.float32)


def _at_levels(curves: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """From the curves of `_LEVELS`, linearly in the logit of the level, which has exponential tails."""
    knots, wanted = logit(_LEVELS), logit(levels)
    below = np.clip(np.searchsorted(knots, wanted, "right") - 1, 0, len(knots) - 2)
    share = ((wanted - knots[below]) / np.diff(knots)[below])[:, None]
    return curves[below] + share * (curves[below + 1] - curves[below])
