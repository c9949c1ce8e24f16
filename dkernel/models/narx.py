"""NARX models and their structured forms, for any regular series."""

from collections.abc import Sequence
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import check_is_fitted

from dkernel.kernels import Subset
from dkernel.models.base import KernelRegressor, check_regressor
from dkernel.models.structure import check_rho, filtered, linear_regressor, unfiltered
from dkernel.models.validation import check_choice, check_kernel
from dkernel.solvers.nystroem import Expansion
from dkernel.solvers.recursion import Regressors, free_run, is_stationary

_PARTS = ("all", "outputs", "inputs")
_FIRST_RHOS = (-0.5, 0.0, 0.5, 0.9)
_MOST_ROUNDS = 8


class NARX(MetaEstimatorMixin, BaseEstimator):
    """yₜ = g(yₜ₋₁, …, yₜ₋p, xₜ, …, xₜ₋r) + eₜ, with one-step prediction and free-run simulation.

    `linear` makes it a PL-NARX, and `ar_order` or `rho` an AR-NARX; both make a PL-AR-NARX. A kernel
    wrapped in `kernels.Even` or `kernels.Odd` adds symmetry. Rows are consecutive steps, with no gaps.

    Parameters
    ----------
    estimator : LSSVR, FixedSizeLSSVR, ReducedLSSVR, SVR or None, default=None
        Fits g. None is least squares on all regressors: a linear ARX, or without inputs an AR.
    lags : int or sequence of int, default=1
        The lags 1 to p of the output, or just these. With 0 this is a regression on the inputs.
    input_lags : int or sequence of int, default=0
        The lags 0 to r of each input, or just these.
    linear : {"all", "outputs", "inputs"} or None, default=None
        The regressors of the linear part. None leaves the estimator's own `linear` as it is.
    nonlinear : {"all", "outputs", "inputs"}, default="all"
        The regressors that the kernel sees. A coefficient can be read as an effect only if the
        kernel does not see its regressor.
    ar_order : int, default=0
        q, in eₜ = ρ₁eₜ₋₁ + … + ρ_q eₜ₋q + noise. ρ is tuned for the one-step error on the last
        quarter of the rows, of a model fitted on the rest.
    rho : float, sequence of float or None, default=None
        ρ itself, instead of `ar_order`.

    Attributes
    ----------
    coefficients_ : dict
        The linear part by regressor, named as in ``"y[t-1]"`` and ``"x0[t]"``, or after a table's columns.
    intercept_ : float
    rho_ : ndarray of shape (q,)
    n_initial_ : int
        The rows that a prediction or a simulation needs before its first step.

    Examples
    --------
    >>> import numpy as np
    >>> x, y = np.random.default_rng(0).normal(size=(200, 1)), np.zeros(200)
    >>> for t in range(1, 200):
    ...     y[t] = 0.5 * y[t - 1] + 2 * x[t, 0]
    >>> model = NARX().fit(x, y)
    >>> {name: round(value, 3) for name, value in model.coefficients_.items()}
    {'y[t-1]': 0.5, 'x0[t]': 2.0}
    >>> np.allclose(model.simulate(x, y[:1]), y)
    True
    """

    def __init__(
        self,
        estimator: KernelRegressor | None = None,
        *,
        lags: int | Sequence[int] = 1,
        input_lags: int | Sequence[int] = 0,
        linear: str | None = None,
        nonlinear: str = "all",
        ar_order: int = 0,
        rho: float | Sequence[float] | None = None,
    ) -> None:
        self.estimator = estimator
        self.lags = lags
        self.input_lags = input_lags
        self.linear = linear
        self.nonlinear = nonlinear
        self.ar_order = ar_order
        self.rho = rho

    def fit(self, X: ArrayLike | None, y: ArrayLike) -> Self:
        """Fit on the one-step errors.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_inputs), or None for no inputs
        y : array-like of shape (n_rows,)
        """
        rho = None if self.rho is None else check_rho(self.rho)
        order = check_scalar(self.ar_order, "ar_order", Integral, min_val=0) if rho is None else len(rho)
        if self.ar_order not in (0, order):
            raise ValueError(f"ar_order is {self.ar_order}, but rho has {order} values. Give one of the two.")
        series = _series(y)
        inputs = _inputs(X, len(series))
        lags, input_lags = _lags(self.lags, "lags", 1), _lags(self.input_lags, "input_lags", 0)
        columns = getattr(X, "columns", [f"x{i}" for i in range(inputs.shape[1])])
        names = [f"y[t-{k}]" for k in lags] + [f"{x}[t{-k or ''}]" for k in input_lags for x in columns]
        reach = int(max([0, *lags, *(input_lags if inputs.size else ())]))
        if len(series) < (fewest := reach + order + (4 * order + 8 if rho is None and order else 2)):
            raise ValueError(f"These lags need at least {fewest} rows, got {len(series)}.")

        estimator = self._structured(len(lags), len(names))
        Z = _regressors(inputs, lags, input_lags).at(series, slice(reach, None))
        rho = _tuned_rho(estimator, Z, series[reach:], order) if rho is None else rho
        self._g, self._lag_sets = _fitted(estimator, Z, series[reach:], rho), (lags, input_lags)
        self.rho_, self.n_initial_, self._n_inputs = np.array(rho), reach + order, inputs.shape[1]
        self.coefficients_ = {name: float(slope) for name, slope in zip(names, self._g.slopes, strict=True) if slope}
        self.intercept_ = self._g.intercept
        return self

    def predict(self, X: ArrayLike | None, y: ArrayLike) -> np.ndarray:
        """Each yₜ from the true values before it, of shape (n_rows,). The first `n_initial_` are NaN."""
        series = _series(y)
        out = np.full(len(series), np.nan)
        regressors, starts = self._regressors(X, len(series)), np.arange(self.n_initial_, len(series))
        out[starts] = free_run(self._g, self.rho_.tolist(), regressors, series, starts, np.ones_like(starts)).ravel()
        return out

    def simulate(self, X: ArrayLike | None, initial: ArrayLike, n_steps: int | None = None) -> np.ndarray:
        """Run free: feed the model's own output back, with no true value after `initial`.

        Parameters
        ----------
        X : array-like of shape (len(initial) + n_steps, n_inputs), or None for no inputs
        initial : array-like
            The output at the first rows: at least `n_initial_` of them.
        n_steps : int, default=to the end of X

        Returns
        -------
        ndarray of shape (len(initial) + n_steps,)
            `initial`, then the simulation. An unstable model runs off to infinity or NaN.
        """
        check_is_fitted(self)
        known = _series(initial)
        if len(known) < self.n_initial_:
            raise ValueError(f"initial must hold at least {self.n_initial_} values, got {len(known)}.")
        if n_steps is None and X is None:
            raise ValueError("Without inputs, give n_steps.")
        steps = len(np.asarray(X)) - len(known) if n_steps is None else n_steps
        series = np.append(known, np.zeros(check_scalar(steps, "n_steps", Integral, min_val=0)))
        regressors, start = self._regressors(X, len(series)), np.array([len(known)])
        with np.errstate(over="ignore", invalid="ignore"):
            return np.append(known, free_run(self._g, self.rho_.tolist(), regressors, series, start, np.array([steps])))

    def _regressors(self, X: ArrayLike | None, n_rows: int) -> Regressors:
        check_is_fitted(self)
        inputs = _inputs(X, n_rows)
        if inputs.shape[1] != self._n_inputs:
            raise ValueError(f"X has {inputs.shape[1]} inputs, but the model was fitted on {self._n_inputs}.")
        return _regressors(inputs, *self._lag_sets)

    def _structured(self, n_lags: int, width: int) -> KernelRegressor:
        check_choice(self.linear, "linear", (None, *_PARTS))
        check_choice(self.nonlinear, "nonlinear", _PARTS)
        parts = dict(zip(_PARTS, (range(width), range(n_lags), range(n_lags, width)), strict=True))
        if not parts[self.nonlinear]:
            raise ValueError(f"nonlinear={self.nonlinear!r} leaves no regressor. Give lags or inputs.")
        estimator = linear_regressor() if self.estimator is None else check_regressor(self.estimator)
        if self.nonlinear != "all":
            estimator.set_params(kernel=Subset(check_kernel(estimator.kernel), parts[self.nonlinear]))
        if self.linear and not hasattr(estimator, "linear"):
            raise ValueError(
                f"{type(estimator).__name__} has no linear part. Use an LSSVR, or add Linear() to its kernel."
            )
        return estimator.set_params(linear=parts[self.linear]) if self.linear else estimator


def _fitted(estimator: KernelRegressor, Z: np.ndarray, y: np.ndarray, rho: list[float]) -> Expansion:
    plain, inputs, target = filtered(estimator, Z, y, rho, np.arange(len(rho), len(y)))
    return unfiltered(plain.fit(inputs, target)._expansion(), rho)


def _tuned_rho(estimator: KernelRegressor, Z: np.ndarray, y: np.ndarray, order: int) -> list[float]:
    """From the best of a few values of ρ₁, refit g and regress its held-out residuals on their lags, in turn."""
    if not order:
        return []
    split = len(y) * 3 // 4

    def trial(rho: list[float]) -> tuple[float, list[float], list[float]]:
        residuals = y[split - order :] - _fitted(estimator, Z[:split], y[:split], rho)(Z[split - order :])
        windows = np.lib.stride_tricks.sliding_window_view(residuals, order + 1)[:, ::-1]
        error = np.mean((windows[:, 0] - windows[:, 1:] @ rho) ** 2)
        return float(error), rho, np.linalg.lstsq(windows[:, 1:], windows[:, 0])[0].tolist()

    best = min(trial([first] + [0.0] * (order - 1)) for first in _FIRST_RHOS)
    for _ in range(_MOST_ROUNDS):
        if not is_stationary(best[2]) or (attempt := trial(best[2]))[0] >= (1 - 1e-4) * best[0]:
            break
        best = attempt
    return best[1]


def _regressors(inputs: np.ndarray, lags: np.ndarray, input_lags: np.ndarray) -> Regressors:
    now = np.arange(len(inputs))[:, None]
    delayed = inputs[np.maximum(now - input_lags, 0)].reshape(len(inputs), len(input_lags) * inputs.shape[1])
    return Regressors(np.maximum(now - lags, 0), delayed)


def _lags(lags: int | Sequence[int], name: str, lowest: int) -> np.ndarray:
    given = np.asarray(lags)
    if given.ndim > 1 or (given.size and (given.dtype.kind not in "iu" or given.min() < lowest * given.ndim)):
        raise ValueError(f"{name} must be a count, or a list of whole numbers >= {lowest}; got {lags!r}.")
    return np.unique(given).astype(int) if given.ndim else np.arange(lowest, given + 1)


def _series(y: ArrayLike) -> np.ndarray:
    series = check_array(y, dtype=np.float64, ensure_2d=False, ensure_min_samples=0, input_name="y")
    if series.ndim != 1:
        raise ValueError(f"y must have shape (n_rows,), got {series.shape}.")
    return series


def _inputs(X: ArrayLike | None, n_rows: int) -> np.ndarray:
    inputs = np.empty((n_rows, 0)) if X is None else check_array(X, dtype=np.float64, input_name="X")
    if len(inputs) != n_rows:
        raise ValueError(f"X must have {n_rows} rows, one for each value of the output; got {len(inputs)}.")
    return inputs
