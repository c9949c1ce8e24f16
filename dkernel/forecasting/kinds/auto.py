"""The default kind: a Fixed-Size model of the whole fleet, and one of what it leaves for each meter.

The fleet's model learns what meters have in common from far more rows than any one of them has.
Each meter's own model is penalised as hard as its cross-validation asks: for a noisy household it
all but vanishes, and for a building or a region it does most of the work.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dkernel.forecasting.kinds.base import Fit, Kind, State
from dkernel.forecasting.kinds.direct import Rows, Scaling, input_bounds, pack, unpack
from dkernel.forecasting.kinds.update import can_update, record_seen, sampled_plan, stepped
from dkernel.forecasting.plan import Plan
from dkernel.kernels import RBF
from dkernel.solvers.cross_validation import block_grams, fold_errors, fold_solutions
from dkernel.solvers.nystroem import Basis, Expansion
from dkernel.tuning.folds import fold_edges

_CS = (1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2)
_LENGTHSCALES = (0.7, 1.0, 1.4)
_BLOCKS, _FOLDS = 10, 6  # the last six tenths of the rows are held out in turn
_LINEAR_PENALTY = 5.0
_FEW_LANDMARKS, _MANY_LANDMARKS = 128, 448
_WORTH_MORE_LANDMARKS = 0.1  # the share of the squared error that the small model must remove

_FEWEST_POOLED_METERS = 4
_POOLED_ROWS = 150_000
_POOLED_LANDMARKS = 512
# The fleet's rows share their days' weather, so they hold less evidence than their count suggests.
_POOLED_CAUTION = 0.3

# Relative lengthscales. The load's inputs are all in its standard deviations, and are left so.
_WIDTHS = dict.fromkeys(("day_sin", "day_cos"), 0.6) | dict.fromkeys(
    (
        "week_sin",
        "week_cos",
        "half_day_sin",
        "half_day_cos",
        "after_day_off",
        "before_day_off",
        "near_holiday",
    ),
    2.0,
)
_COVARIATE_WIDTHS = dict.fromkeys(("now", "hours", "day"), 0.6)
# One meter has too few rows to bend in all of these directions too.
_ONLY_LINEAR = (
    *("before_last", "week", "low", "median", "high", "slope", "latest", "near_usual", "near_last"),
    *("near_weekday", "near_fast", "wide_usual", "wide_last", "wide_weekday"),
    *(
        "surprise_lasting",
        "share_3h",
        "share_day",
        "surprise_before",
        "surprise_2days",
        "last_at_cutoff",
        "weekday_at_cutoff",
    ),
)


@dataclass(frozen=True, kw_only=True)
class Auto(Kind):
    """``kind = "auto"``.

    Attributes
    ----------
    pool : bool
        Fit the fleet's model. Without it a meter's forecast depends on no other meter's readings.
    """

    pool: bool = True

    def sample_sizes(self, n_meters: int, n_positions: int) -> tuple[int, int]:
        if not self.pool or n_meters < _FEWEST_POOLED_METERS:
            return 0, 0
        # A sampled meter costs the features of its whole history, so long histories get fewer.
        meters = min(n_meters, max(64, 12 * _POOLED_ROWS // n_positions))
        return meters, _POOLED_ROWS // meters

    def sample(self, load: np.ndarray, plan: Plan, n_rows: int, rng: np.random.Generator) -> State:
        scaling = Scaling.of(load, plan)
        rows = Rows.of(load, plan, scaling)
        chosen = np.sort(rng.choice(len(rows.y), min(n_rows, len(rows.y)), replace=False))
        columns = {"X": rows.X[chosen], "y": rows.y[chosen], "weights": rows.weights[chosen]}
        columns["position"] = plan.target[rows.index[chosen]]
        arrays = {name: values.astype(np.float32) for name, values in columns.items()}
        return arrays | {"names": rows.names, "covariates": scaling.covariates}

    def fit_shared(self, samples: Sequence[State], rng: np.random.Generator) -> State | None:
        if len(samples) < _FEWEST_POOLED_METERS:
            return None
        # In time order, so that a fold holds out days: all meters share a day's weather.
        order = np.argsort(np.concatenate([sample["position"] for sample in samples]), kind="stable")
        X, y, weights = (np.concatenate([s[key] for s in samples])[order] for key in ("X", "y", "weights"))
        rows = Rows(samples[0]["names"], X, y, weights, order)
        basis = _basis(rows, _draw(rows, _POOLED_LANDMARKS, rng), 1.0, only_linear=())
        trial = _Trial.run(basis, rows, _CS)
        model = _fitted(basis, trial.gram, trial.best_C * _POOLED_CAUTION)
        return {"model": pack(model), "bounds": input_bounds(X), "covariates": samples[0]["covariates"]}

    def fit(
        self,
        load: np.ndarray,
        plan: Plan,
        rng: np.random.Generator,
        shared: State | None = None,
        tuned: dict[str, Any] | None = None,
    ) -> Fit:
        scaling = Scaling.of(load, plan)
        if shared:
            scaling = replace(scaling, covariates=shared["covariates"])
        rows = Rows.of(load, plan, scaling)
        rows = replace(rows, y=rows.y - _pooled(shared, rows.X))
        held_out = None
        landmarks, search = _draw(rows, _MANY_LANDMARKS, rng), dict[str, list[Any]]()
        if tuned:
            basis = _basis(rows, landmarks[: tuned["n_landmarks"]], tuned["lengthscale"])
            gram = basis.gram(rows.X, rows.y, rows.weights)
        else:
            trials = _search(rows, landmarks)
            (count, lengthscale), best = min(trials.items(), key=lambda item: item[1].errors.min())
            basis, gram = best.basis, best.gram
            tuned = {"n_landmarks": count, "lengthscale": lengthscale, "C": best.best_C}
            search = _table(trials, scaling.std)
            if plan.quantiles:
                held_out = np.full(len(plan), np.nan)
                held_out[rows.index] = load[plan.target[rows.index]] - best.held_out_errors(rows) * scaling.std
        model = pack(_fitted(basis, gram, tuned["C"]))
        state = {"scaling": vars(scaling), "bounds": input_bounds(rows.X), "model": model}
        return Fit(state | {"seen": record_seen(load, plan)}, tuned, search, held_out)

    def refit(
        self, previous: Fit, load: np.ndarray, plan: Plan, rng: np.random.Generator, shared: State | None = None
    ) -> Fit:
        state = previous.state
        if not can_update(state["seen"], load, plan):
            return self.fit(load, plan, rng, shared, previous.tuned)
        model, since = unpack(state["model"]), state["seen"]["stop"] - plan.clock.first
        sample, stride = sampled_plan(plan, since, previous.tuned["n_landmarks"] + len(model.slopes))
        rows = Rows.of(load, sample, Scaling(**state["scaling"]), fewest_days=0)
        new = sample.target[rows.index] >= since
        if new.any():
            errors = np.zeros(len(new))
            errors[new] = rows.y[new] - model(rows.X[new]) - _pooled(shared, rows.X[new])
            weights = rows.weights * np.where(new, 1, stride)
            model = stepped(model, rows.X, errors, weights, previous.tuned["C"], _LINEAR_PENALTY)
            (low, high), (new_low, new_high) = state["bounds"], input_bounds(rows.X)
            state = state | {"model": pack(model), "bounds": np.stack([np.fmin(low, new_low), np.fmax(high, new_high)])}
        return Fit(state | {"seen": record_seen(load, plan, state["seen"])}, previous.tuned)

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        scaling = Scaling(**state["scaling"])
        features = scaling.features(load, plan)
        own = unpack(state["model"])(features.X.clip(*state["bounds"]))
        return scaling.restore(own + _pooled(shared, features.X), features)


@dataclass(frozen=True)
class _Trial:
    """One basis, cross-validated along C."""

    basis: Basis
    gram: np.ndarray
    Cs: np.ndarray
    errors: np.ndarray
    folds: list[tuple[slice, np.ndarray]]

    @classmethod
    def run(cls, basis: Basis, rows: Rows, Cs: Sequence[float]) -> "_Trial":
        """Forward-chaining folds, because a model that has seen the later weeks looks safer than it is."""
        edges = np.append(0, fold_edges(len(rows.y), _BLOCKS, "contiguous")[-_FOLDS - 1 :])
        grams = block_grams(basis, rows.X, rows.y, rows.weights, edges)
        solutions = fold_solutions(basis, grams, Cs, forward=True)
        shares = np.add.reduceat(rows.weights, edges[1:-1])
        errors = np.average(fold_errors(grams, solutions), axis=0, weights=shares)
        folds = [(slice(edges[block], edges[block + 1]), fit) for block, fit in solutions.items()]
        return cls(basis, np.sum(grams, axis=0), np.array(Cs), errors, folds)

    def held_out_errors(self, rows: Rows) -> np.ndarray:
        """Each row's error in the fold that held it out, at the C nearest the chosen one; else NaN."""
        nearest, errors = abs(np.log(self.Cs / self.best_C)).argmin(), np.full(len(rows.y), np.nan)
        for block, fit in self.folds:
            errors[block] = rows.y[block] - self.basis.expansion(fit[:, nearest])(rows.X[block])
        return errors

    @property
    def best_C(self) -> float:
        """The centre of the near-best values of C, which is steadier than the very best."""
        support = np.exp(-(self.errors - self.errors.min()) / (0.003 * self.errors.min() + 1e-30))
        return float(np.exp(np.average(np.log(self.Cs), weights=support)))


def _search(rows: Rows, landmarks: np.ndarray) -> dict[tuple[int, float], _Trial]:
    """Trials by landmark count and lengthscale. Only a series with structure to find gets a large one."""
    trials = {
        (_FEW_LANDMARKS, width): _Trial.run(_basis(rows, landmarks[:_FEW_LANDMARKS], width), rows, _CS)
        for width in _LENGTHSCALES
    }
    best = min(trials.values(), key=lambda trial: trial.errors.min())
    held_out = slice(-len(rows.y) * _FOLDS // _BLOCKS, None)
    error_without = np.average(rows.y[held_out] ** 2, weights=rows.weights[held_out])
    if best.errors.min() < (1 - _WORTH_MORE_LANDMARKS) * error_without:
        Cs = [best.best_C * factor for factor in (0.5, 2, 8)]
        trials[_MANY_LANDMARKS, 1.0] = _Trial.run(_basis(rows, landmarks, 1.0), rows, Cs)
    return trials


def _table(trials: dict[tuple[int, float], _Trial], std: float) -> dict[str, list[Any]]:
    points = [
        (*key, float(C), float(np.sqrt(error) * std))
        for key, trial in trials.items()
        for C, error in zip(trial.Cs, trial.errors, strict=True)
    ]
    return dict(zip(("n_landmarks", "lengthscale", "C", "rmse"), map(list, zip(*points, strict=True)), strict=True))


def _draw(rows: Rows, count: int, rng: np.random.Generator) -> np.ndarray:
    return rows.X[rng.choice(len(rows.y), min(count, len(rows.y)), replace=False)]


def _basis(rows: Rows, landmarks: np.ndarray, lengthscale: float, only_linear: tuple[str, ...] = _ONLY_LINEAR) -> Basis:
    """`lengthscale` is in units of the typical distance of a row from the mean."""
    n_covariates = sum(name.endswith(":now") for name in rows.names)

    def width(name: str) -> float:
        if ":" in name:  # Together the covariates weigh as one.
            return _COVARIATE_WIDTHS.get(name.rpartition(":")[2], 1.0) * np.sqrt(n_covariates)
        return np.inf if name in only_linear else _WIDTHS.get(name, 1.0)

    widths = np.array([width(name) for name in rows.names])
    radius = np.sqrt((rows.X[:: 1 + len(rows.y) // 2000] / widths).var(axis=0).sum())
    kernel = RBF(widths * lengthscale * radius)
    return Basis.build(kernel, landmarks, linear=range(len(widths)), linear_penalty=_LINEAR_PENALTY, dtype=np.float32)


def _fitted(basis: Basis, gram: np.ndarray, C: float) -> Expansion:
    return basis.expansion(basis.solve(gram, [C])[:, 0])


def _pooled(shared: State | None, X: np.ndarray) -> np.ndarray | float:
    return unpack(shared["model"])(X.clip(*shared["bounds"])) if shared else 0.0
