"""The structural model: load as a function of calendar, season and covariates, with no lagged readings.

It is a sum of up to five kernel terms. Weather is learnt from every past day with such weather, and a holiday from the
same holiday in earlier years, however far back those lie. A linear model then forecasts its residuals.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dkernel.forecasting.features.lookback import MEMORY_DAYS
from dkernel.forecasting.features.series import moments
from dkernel.forecasting.features.structural import covariate_levels, term_inputs
from dkernel.forecasting.kinds.auto.correction import fit_correction, predict_correction
from dkernel.forecasting.kinds.auto.shifts import follow_shifts
from dkernel.forecasting.kinds.base import Reference, State
from dkernel.forecasting.kinds.direct import pack, unpack
from dkernel.forecasting.plan import Plan, layout_only
from dkernel.kernels import RationalQuadratic
from dkernel.solvers.additive import AdditiveModel, Term, TermInputs, additive_gram, additive_model, solve_additive
from dkernel.solvers.nystroem import squared_errors

CS = (5.0, 50.0)

# Each term's amplitude, in standard deviations of the load, and its landmarks at full size.
_TERMS = {
    "week": (0.3, 192),
    "season": (0.2, 192),
    "special": (0.2, 256),
    "trend": (3.0, 24),
    "weather": (2.0, 320),
    "weather_by_season": (2.0, 320),
}
_KERNEL = RationalQuadratic(1.0, alpha=1.0)
_FEWEST_LANDMARKS = 24
_CANDIDATES = 3  # for each landmark
_DAYS_FOR_SEASONS = 350
_HALF_LIFE_DAYS = 730
_RARE = 0.002  # A covariate's range leaves out this share at each end, since one day teaches little.
_FOLDS, _RUN_DAYS = 5, 28


@dataclass(frozen=True)
class StructuralFit:
    """A structural model with its correction.

    Attributes
    ----------
    state : State
        For `predict_structural`.
    C : float
    held_out : ndarray of shape (n_rows,)
        A forecast of each training row that was asked for, by kernel terms that had not seen its weeks; else NaN.
    """

    state: State
    C: float
    held_out: np.ndarray

    @classmethod
    def of(
        cls,
        load: np.ndarray,
        plan: Plan,
        index: np.ndarray,
        covariates: Mapping[str, tuple[float, float]],
        size: float,
        Cs: Sequence[float],
    ) -> Self:
        """Fit on the rows `index` of a training plan. `size` scales the landmarks and the rows; 1 is full."""
        clock, positions = plan.clock, plan.target[index]
        mean, std = moments(load)
        y = (load - mean) / std
        # Neighbouring readings say much the same, so one an hour will do, at a slot that moves from day to day.
        stride = max(round(clock.grid.slots / 24 / np.sqrt(size)), 1)
        thinned = positions[(clock.slot[positions] + clock.day[positions]) % stride == 0]
        age = clock.day[positions[-1]] - clock.day
        weights = 0.5 ** (age.clip(0) / _HALF_LIFE_DAYS) * stride * 24 / max(clock.grid.slots, 24)

        n_days = len(np.unique(clock.day[positions]))
        names = _term_names(n_days >= _DAYS_FOR_SEASONS, bool(covariates), plan, thinned)
        inputs = [term_inputs(plan, name, covariates, _stop(plan)) for name in names]
        terms = [
            _term(name, given, thinned, size) if name.startswith("weather") else plan.derived(_shared_term, name, size)
            for name, given in zip(names, inputs, strict=True)
        ]
        # Runs of weeks are held out together, since the weeks next to one would give its level away.
        fold = age // min(_RUN_DAYS, max(n_days // (2 * _FOLDS), 1)) % _FOLDS
        grams = [additive_gram(terms, inputs, thinned[fold[thinned] == k], y, weights) for k in range(_FOLDS)]
        C, solutions = _cross_validate(grams, Cs)
        structural = np.empty(len(y))
        for k, solution in enumerate(solutions):
            structural[fold == k] = additive_model(terms, solution)(inputs, np.flatnonzero(fold == k))

        correction, departure = fit_correction(y - structural, structural, plan, index)
        held_out = np.full(len(plan), np.nan)
        held_out[index] = (structural[positions] + departure) * std + mean
        model = additive_model(terms, solve_additive(sum(grams[1:], grams[0]), C))
        state = {
            "terms": {name: pack(expansion) for name, expansion in zip(names, model.expansions, strict=True)},
            "intercept": model.intercept,
            "stop": _stop(plan),
            "mean": mean,
            "std": std,
            "covariates": dict(covariates),
            "ranges": {name: _range(covariate_levels(plan, name)[positions]) for name in covariates},
            "correction": correction,
        }
        return cls(state, C, held_out)


def predict_structural(state: State, load: np.ndarray, plan: Plan, *, shifts: bool = False) -> np.ndarray:
    """The structural load of each row of `plan`, plus the forecast of its residual, which may follow `shifts`."""
    needed = np.arange(max(plan.cutoff.min() - (MEMORY_DAYS + 2) * plan.clock.grid.slots, 0), plan.target.max() + 1)
    structural = np.full(len(load), np.nan)
    structural[needed] = _evaluate(state, plan, needed)
    residual = (load - state["mean"]) / state["std"] - structural
    departure = predict_correction(state["correction"], residual, structural, plan)
    if shifts:
        departure = follow_shifts(departure, residual, plan)
    return (structural[plan.target] + departure) * state["std"] + state["mean"]


def structural_reference(state: State, plan: Plan) -> Reference:
    """The structural load alone, and how far it is extrapolated."""
    squares = np.zeros(len(plan.clock))
    for name, (low, high) in state["ranges"].items():
        levels = covariate_levels(plan, name)
        squares += np.square((levels - levels.clip(low, high)) / state["covariates"][name][1]).max(axis=1)
    return Reference(_evaluate(state, plan, np.arange(len(squares))) * state["std"] + state["mean"], np.sqrt(squares))


def _evaluate(state: State, plan: Plan, positions: np.ndarray) -> np.ndarray:
    model = AdditiveModel([unpack(term) for term in state["terms"].values()], state["intercept"])
    return model([term_inputs(plan, name, state["covariates"], state["stop"]) for name in state["terms"]], positions)


def _stop(plan: Plan) -> int:
    return plan.clock.first + len(plan.clock)


def _range(levels: np.ndarray) -> np.ndarray:
    return np.quantile(levels, [_RARE, 1 - _RARE], axis=0)


def _term_names(has_seasons: bool, has_covariates: bool, plan: Plan, positions: np.ndarray) -> list[str]:
    """With less than a year, a seasonal term would only extrapolate, and a trend would be the season."""
    weather = "weather_by_season" if has_seasons else "weather"
    has_special_days = term_inputs(plan, "special", {}, _stop(plan)).gate[positions].any()
    wanted = {
        "week": True,
        "season": has_seasons,
        "trend": has_seasons,
        "special": has_special_days,
        weather: has_covariates,
    }
    return [name for name, is_wanted in wanted.items() if is_wanted]


def _term(name: str, inputs: TermInputs, positions: np.ndarray, size: float) -> Term:
    """Its landmarks do not depend on the job's seed, so neither does the model."""
    amplitude, most = _TERMS[name]
    count, active = max(round(most * size), _FEWEST_LANDMARKS), positions[inputs.gate[positions] > 0]
    candidates = np.random.default_rng(0).permutation(active)[: _CANDIDATES * count]
    return Term.build(_KERNEL, inputs.X[candidates], count, amplitude)


@layout_only
def _shared_term(plan: Plan, name: str, size: float) -> Term:
    """A term of the calendar alone, which is the same for every series."""
    return _term(name, term_inputs(plan, name, {}, _stop(plan)), np.arange(len(plan.clock)), size)


def _cross_validate(grams: list[np.ndarray], Cs: Sequence[float]) -> tuple[float, list[np.ndarray]]:
    """The best of `Cs`, and with it the coefficients that were fitted without each fold."""
    total = sum(grams[1:], grams[0])
    solutions = {C: [solve_additive(total - gram, C) for gram in grams] for C in Cs}

    def error(C: float) -> float:
        return sum(squared_errors(gram, fit[:, None])[0] for gram, fit in zip(grams, solutions[C], strict=True))

    best = min(Cs, key=error)
    return best, solutions[best]
