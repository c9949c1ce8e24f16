"""Espinoza's recursive models: fitted one step ahead, and run free from the cutoff to each target."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from dkernel.forecasting.evaluation.held_out import trainable
from dkernel.forecasting.features.lagged import exogenous, filled, lag_sources
from dkernel.forecasting.kinds.base import State, TooFewReadings, Values, check_above, checked_kernel, listed
from dkernel.forecasting.kinds.direct import Scaling, input_bounds, pack, unpack
from dkernel.forecasting.kinds.estimated import Estimated, Folds, Problem
from dkernel.forecasting.kinds.lssvr import EXACT_ROWS
from dkernel.forecasting.plan import Plan
from dkernel.kernels import Subset
from dkernel.kernels.spec import from_spec
from dkernel.models.base import KernelRegressor
from dkernel.models.fixed_size import FixedSizeLSSVR
from dkernel.models.lssvr import LSSVR
from dkernel.models.structure import check_rho, filtered, linear_regressor, unfiltered
from dkernel.solvers.nystroem import Expansion
from dkernel.solvers.recursion import Regressors, free_run

_FEWEST_DAYS = 2
_MOST_LAGS, _MOST_DAYS = 600, 28
_LINEAR_PENALTY = 0.01


@dataclass(frozen=True)
class _Series:
    """A standardised load with its gaps filled, its regressors at every position, and the positions to fit."""

    scaling: Scaling
    names: list[str]
    load: np.ndarray
    Z: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True, kw_only=True)
class AR(Estimated):
    """``kind = "ar"``: ridge regression on earlier loads. The other recursive kinds add to it.

    By default the search scores free runs over the job's horizon, since a setting that is best one
    step ahead can drift or blow up further on.

    Attributes
    ----------
    lags : int
        The latest steps that enter.
    day_lags : tuple of int
        The days before whose same slot enters, with its neighbours.
    """

    inputs: ClassVar[Literal["none", "plain", "expanded"]] = "none"

    lags: int = 12
    day_lags: tuple[int, ...] = (1, 2, 7)
    C: Values = (1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2)
    n_folds: int = 1
    folds: Folds = "rolling"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.lags <= _MOST_LAGS:
            raise ValueError(f"lags must be from 1 to {_MOST_LAGS}, got {self.lags}. Use day_lags to reach further.")
        if not all(1 <= days <= _MOST_DAYS for days in self.day_lags):
            raise ValueError(f"day_lags must each be from 1 to {_MOST_DAYS}, got {list(self.day_lags)}.")

    def predict(self, state: State, load: np.ndarray, plan: Plan, shared: State | None = None) -> np.ndarray:
        scaling, bounds = Scaling(**state["scaling"]), state["bounds"]
        names, regressors = self._regressors(plan, scaling)
        regressors = Regressors(regressors.sources, regressors.exogenous.clip(*bounds[:, len(names) :]))
        starts, run = np.unique(plan.cutoff, return_inverse=True)
        lengths, leads = np.zeros_like(starts), plan.target - plan.cutoff
        np.maximum.at(lengths, run, leads + 1)
        series = filled((load - scaling.mean) / scaling.std, plan.clock)
        runs = free_run(unpack(state["model"]), state["rho"], regressors, series, starts, lengths, state["range"])
        return runs[run, leads] * scaling.std + scaling.mean

    def _estimator(self, n_lags: int, width: int, seed: int) -> KernelRegressor:
        return linear_regressor(penalty=1.0)

    def _rho(self) -> list[float]:
        return []

    def _regressors(self, plan: Plan, scaling: Scaling) -> tuple[list[str], Regressors]:
        names, sources = plan.derived(lag_sources, self.lags, self.day_lags)
        if self.inputs == "none":
            return names, Regressors(sources, np.empty((len(sources), 0)))
        return names, Regressors(sources, exogenous(plan, scaling.covariates, expanded=self.inputs == "expanded"))

    def _prepare(self, load: np.ndarray, plan: Plan) -> _Series:
        scaling = Scaling.of(load, plan)
        names, regressors = self._regressors(plan, scaling)
        known = ~np.isnan(load)
        usable = known & trainable(plan) & (regressors.sources.min(axis=1) > known.argmax())
        for values in plan.covariates.values() if self.inputs != "none" else ():
            usable &= ~np.isnan(values)
        if usable.sum() < _FEWEST_DAYS * plan.clock.grid.slots:
            raise TooFewReadings
        series = filled((load - scaling.mean) / scaling.std, plan.clock)
        return _Series(scaling, names, series, regressors.at(series, slice(None)), np.flatnonzero(usable))

    def _problem(self, prepared: _Series, seed: int) -> Problem:
        rho, names, rows = self._rho(), prepared.names, prepared.rows[-(self.max_rows or len(prepared.rows)) :]
        estimator = self._estimator(len(names), prepared.Z.shape[1], seed)
        low, high = prepared.load.min(), prepared.load.max()
        common = {
            "scaling": vars(prepared.scaling),
            "bounds": input_bounds(prepared.Z[rows]),
            "range": [float(2 * low - high), float(2 * high - low)],
            "rho": rho,
        }

        def state(fitted: Expansion) -> State:
            g = unfiltered(fitted, rho)
            coefficients = {name: float(slope) for name, slope in zip(names, g.slopes, strict=False) if slope}
            return common | {"model": pack(g), "coefficients": coefficients}

        plain, X, y = filtered(estimator, prepared.Z, prepared.load, rho, rows[rows >= len(rho)])
        return Problem(plain, X, y, None, prepared.scaling.std, state)


@dataclass(frozen=True, kw_only=True)
class ARX(AR):
    """``kind = "arx"``: ridge regression on earlier loads, the calendar, and hinges of the covariates."""

    inputs = "expanded"


@dataclass(frozen=True, kw_only=True)
class NARX(AR):
    """``kind = "narx"``: a kernel on earlier loads, the calendar and the covariates.

    Attributes
    ----------
    lengthscale : float or tuple of float
        In units of the square root of the number of regressors that the kernel sees.
    form : {"fixed_size", "dual"}
        "dual" is the exact LS-SVM, by default on as many rows as ``kind = "lssvr"``.
    """

    inputs = "plain"
    searched: ClassVar[tuple[str, ...]] = ("lengthscale",)
    partially_linear: ClassVar[bool] = False

    kernel: str | dict[str, Any] = "RBF"
    lengthscale: Values = (1.0, 2.0, 4.0)
    C: Values = (1e-1, 1.0, 1e1, 1e2, 1e3, 1e4)
    form: Literal["fixed_size", "dual"] = "fixed_size"
    n_landmarks: int = 400
    landmarks: Literal["random", "entropy", "cholesky"] = "random"

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_kernel(self.kernel)
        check_above(self, lengthscale=0, n_landmarks=0)
        if self.form == "dual" and self.max_rows is None:
            object.__setattr__(self, "max_rows", EXACT_ROWS)

    def _estimator(self, n_lags: int, width: int, seed: int) -> KernelRegressor:
        linear = range(n_lags if self.partially_linear else 0)
        kernel = from_spec(self.kernel).rescaled(listed(self.lengthscale)[0] * np.sqrt(width - len(linear)))
        kernel = Subset(kernel, range(n_lags, width)) if self.partially_linear else kernel
        if self.form == "dual":
            return LSSVR(kernel, linear=linear, linear_penalty=_LINEAR_PENALTY)
        return FixedSizeLSSVR(
            kernel,
            n_landmarks=self.n_landmarks,
            landmarks=self.landmarks,
            linear=linear,
            linear_penalty=_LINEAR_PENALTY,
            dtype="float64",  # A free run adds up its rounding errors.
            random_state=seed,
        )


@dataclass(frozen=True, kw_only=True)
class PLNARX(NARX):
    """``kind = "pl_narx"``: linear in the earlier loads, with a kernel on the calendar and the covariates."""

    partially_linear = True

    lengthscale: Values = (0.5, 1.0, 2.0)
    C: Values = (1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3)


@dataclass(frozen=True, kw_only=True)
class ARNARX(NARX):
    """``kind = "ar_narx"``: a NARX with autocorrelated residuals.

    Attributes
    ----------
    rho : float or tuple
        The values to search. One that is itself a list holds the coefficients of an AR(q).
    """

    searched = ("lengthscale", "rho")

    rho: float | tuple[float | tuple[float, ...], ...] = (-0.3, 0.3, 0.8)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not [check_rho(value) for value in listed(self.rho)]:
            raise ValueError("rho must list at least one value.")

    def _rho(self) -> list[float]:
        return check_rho(listed(self.rho)[0])


@dataclass(frozen=True, kw_only=True)
class PLARNARX(ARNARX):
    """``kind = "pl_ar_narx"``: a PL-NARX with autocorrelated residuals."""

    partially_linear = True

    lengthscale: Values = PLNARX.lengthscale
    C: Values = PLNARX.C
