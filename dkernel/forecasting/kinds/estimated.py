"""Base classes of the kinds that fit one kernel estimator a meter: the grid search, and the direct strategy."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from itertools import product
from typing import Any, Literal, Self, get_args, get_origin

import numpy as np

from dkernel.forecasting.evaluation.held_out import over_folds, rolling_folds, squared_error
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
from dkernel.forecasting.kinds.direct import DirectModel, Rows, Scaling, input_bounds, pack, unpack
from dkernel.forecasting.plan import Plan
from dkernel.kernels import Kernel
from dkernel.kernels.spec import from_spec
from dkernel.models.base import Finish, KernelRegressor
from dkernel.models.validation import check_choice
from dkernel.solvers.nystroem import Expansion
from dkernel.tuning.folds import fold_edges

Folds = Literal["contiguous", "forward", "rolling"]

_FEWEST_ROWS = 200


@dataclass(frozen=True)
class Problem:
    """One meter's regression: rows in time order, whose target is in units of `std`.

    `state` turns a fit of `estimator` on them into what the kind's `predict` needs.
    """

    estimator: KernelRegressor
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    std: float
    state: Callable[[Expansion], State]

    def rows(self, most: int | None, share: float = 1.0) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """`X`, `y` and `weights` of the latest `share` of the `most` latest rows."""
        count = min(len(self.y), most or len(self.y))
        rows = slice(-min(count, max(round(share * count), _FEWEST_ROWS)), None)
        return self.X[rows], self.y[rows], None if self.weights is None else self.weights[rows]


@dataclass(frozen=True, kw_only=True)
class Estimated(Kind):
    """A kind that searches the lists given for `C` and for the fields in `searched`.

    Each point of those fields costs one kernel matrix or one pass, which all values of C share.

    Attributes
    ----------
    max_rows : int or None
        Fit on no more than this many rows, the latest.
    folds : {"contiguous", "forward", "rolling"}
        Score held-out blocks of rows as `GramSearchCV` does, or real forecasts from `rolling_folds`.
    """

    C: Values = 1.0
    max_rows: int | None = None
    n_folds: int = 10
    folds: Folds = "contiguous"

    def __post_init__(self) -> None:
        for field in fields(self):  # A job file's reader checks these too, but not in a nested table.
            if get_origin(field.type) is Literal:
                check_choice(getattr(self, field.name), field.name, get_args(field.type))
        check_above(self, C=0, max_rows=9, n_folds=int(self.folds == "contiguous"))

    @abstractmethod
    def _prepare(self, load: np.ndarray, plan: Plan) -> Any:
        """The part of `_problem` that no searched field changes."""

    @abstractmethod
    def _problem(self, prepared: Any, seed: int) -> Problem:
        """The regression at the first value of each searched field."""

    def fit(
        self, load: np.ndarray, plan: Plan, rng: Rng, shared: State | None = None, tuned: State | None = None
    ) -> Fit:
        prepared, seed = self._prepare(load, plan), int(rng.integers(2**31))
        points, search, finish = self.points(*self.searched, "C"), {}, None
        if not tuned and len(points) > 1:
            errors, finishes = self._search(load, plan, seed, prepared)
            rmse = over_folds(errors).ravel()
            if np.isfinite(rmse).any():
                best = int(np.nanargmin(rmse))
                tuned, finish = points[best], finishes[best // errors.shape[1]]
                search = {name: [point[name] for point in points] for name in tuned} | {"rmse": rmse.tolist()}
        # With nothing to score them on, the middle of each list is the safest.
        middle = {name: values[(len(values) - 1) // 2] for name in points[0] if (values := listed(getattr(self, name)))}
        tuned = {name: (tuned or {}).get(name, value) for name, value in middle.items()}
        problem = self.at(tuned)._problem(prepared, seed)
        C, estimator = tuned["C"], problem.estimator
        fitted = finish(C) if finish else estimator.set_params(C=C)._fit(*problem.rows(self.max_rows))
        return Fit(problem.state(fitted), tuned, search)

    @property
    def cv_folds(self) -> str | None:
        return self.folds if self.transform == "none" else None  # Its errors would not be in the load's unit.

    def cross_validate(
        self, load: np.ndarray, plan: Plan, rng: Rng, folds: Any, n_folds: int, share: float
    ) -> np.ndarray:
        return replace(self, folds=folds, n_folds=n_folds)._search(load, plan, int(rng.integers(2**31)), share=share)[
            0
        ][0]

    def points(self, *names: str) -> list[dict[str, Any]]:
        """Every combination of the values of these fields."""
        return [dict(zip(names, point, strict=True)) for point in product(*(listed(getattr(self, n)) for n in names))]

    def at(self, point: dict[str, Any]) -> Self:
        """A copy with these values alone left to search."""
        single: dict[str, Any] = {name: (value,) for name, value in point.items()}
        return replace(self, **single)

    def _search(
        self, load: np.ndarray, plan: Plan, seed: int, prepared: Any = None, share: float = 1.0
    ) -> tuple[np.ndarray, list[Finish | None]]:
        variants, Cs = [self.at(point) for point in self.points(*self.searched)], np.array(listed(self.C), float)
        errors = np.full((len(variants), len(Cs), self.n_folds), np.nan)
        finishes: list[Finish | None] = [None] * len(variants)
        if self.folds == "rolling":
            with suppress(TooFewReadings):  # Latest first: the folds before one that is too short are shorter.
                for fold, (past, future) in reversed(list(enumerate(plan.derived(rolling_folds, self.n_folds)))):
                    earlier = self._prepare(load[: len(past.clock)], past)
                    for i, variant in enumerate(variants):
                        problem = variant._problem(earlier, seed)
                        for j, fit in enumerate(problem.estimator._path(*problem.rows(self.max_rows, share), Cs)):
                            forecast = variant.predict(problem.state(fit), load, future)
                            errors[i, j, fold] = squared_error(forecast, load, future)
            return errors, finishes
        prepared = prepared or self._prepare(load, plan)
        for i, variant in enumerate(variants):
            problem = variant._problem(prepared, seed)
            rows = problem.rows(self.max_rows, share)
            edges = fold_edges(len(rows[1]), self.n_folds, self.folds)
            by_fold, finishes[i] = problem.estimator._cross_validate(*rows, edges, Cs, self.folds == "forward")
            errors[i] = by_fold.T * problem.std**2
        return errors, finishes


@dataclass(frozen=True, kw_only=True)
class DirectKernel(Estimated):
    """One model on `Features` for every step of the horizon.

    `lengthscale` multiplies the kernel's own, which is 1 unless its description says otherwise.
    """

    is_direct = True
    searched = ("lengthscale",)

    kernel: str | dict[str, Any] = "RBF"
    lengthscale: Values = (2.0, 4.0, 8.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_above(self, lengthscale=0)
        self._estimator(checked_kernel(self.kernel), 0)._check_parameters()

    @abstractmethod
    def _estimator(self, kernel: Kernel, seed: int) -> KernelRegressor: ...

    def _prepare(self, load: np.ndarray, plan: Plan) -> tuple[Scaling, Rows]:
        scaling = Scaling.of(load, plan)
        return scaling, Rows.of(load, plan, scaling)

    def _problem(self, prepared: tuple[Scaling, Rows], seed: int) -> Problem:
        scaling, rows = prepared
        estimator = self._estimator(from_spec(self.kernel).rescaled(listed(self.lengthscale)[0]), seed)

        def state(fitted: Expansion) -> State:
            bounds = input_bounds(rows.X[-(self.max_rows or len(rows.y)) :])
            return {"scaling": vars(scaling), "bounds": bounds, "model": pack(fitted)}

        return Problem(estimator, rows.X, rows.y, rows.weights, scaling.std, state)

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        scaling = Scaling(**state["scaling"])
        features = scaling.features(load, plan)
        return scaling.restore(unpack(state["model"])(features.X.clip(*state["bounds"])), features)

    def direct_model(self, state: State) -> DirectModel:
        return DirectModel(unpack(state["model"]), state["bounds"], state["scaling"]["std"])
