"""Kernel quantile regression, exact or Fixed-Size."""

import warnings
from collections.abc import Iterator, Sequence
from copy import copy
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_pinball_score
from sklearn.utils import Tags, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from dkernel.kernels import Kernel
from dkernel.kernels.base import kernel_matrix
from dkernel.kernels.landmarks import select_landmarks
from dkernel.models.base import distinct_rows
from dkernel.models.validation import RandomState, check_kernel, check_positive, check_rng, check_weights
from dkernel.solvers.memory import check_fits
from dkernel.solvers.nystroem import Basis
from dkernel.solvers.pinball import QuantileCurves, nystroem_quantiles
from dkernel.solvers.smo import quantile_path

_MOST_SMO_STEPS, _MOST_ADMM_STEPS = 10_000_000, 5000


class KernelQuantileRegressor(RegressorMixin, BaseEstimator):
    """Conditional quantiles with any kernel.

    For each level τ, fits f(x) = Σᵢ αᵢ k(x, xᵢ) + b by minimising ``½αᵀKα + C·Σᵢ wᵢ ρ(yᵢ − f(xᵢ))``,
    where ρ(e) = max(τe, (τ − 1)e). Predicted quantiles never cross: one that would is held at its
    neighbour nearer the median.

    Parameters
    ----------
    kernel : Kernel, default=RBF(lengthscale=1.0)
    C : float, default=1.0
        Weight of the summed loss. It has the unit of the target: scale the two together.
    quantiles : float or sequence of float, default=0.5
        The levels, each between 0 and 1.
    n_landmarks : int, default=None
        None solves the exact problem by SMO, on one kernel matrix of 8n² bytes. A number gives the
        Fixed-Size form, whose time and memory are linear in the rows.
    landmarks : {"random", "entropy", "cholesky"}, default="random"
        See `FixedSizeLSSVR`.
    tol : float, default=1e-4
        Exact: the largest violation of the optimality conditions, in standard deviations of the
        target. Fixed-Size: the relative change of the objective over ten steps.
    max_iter : int, default=None
        The most steps for a level. None is ten million if exact, else 5,000.
    random_state : int, RandomState, Generator or None, default=0

    Attributes
    ----------
    kernel_ : Kernel
    support_vectors_ : ndarray of shape (n_support, n_features)
        The landmarks, or else the inputs of the distinct training rows, sorted.
    quantiles_ : ndarray of shape (n_levels,)
        The distinct levels, rising.
    dual_coef_ : ndarray of shape (n_levels, n_support)
    intercept_ : ndarray of shape (n_levels,)
    n_iter_ : int
    n_features_in_ : int

    Examples
    --------
    >>> import numpy as np
    >>> X = np.repeat([[0.0], [10.0]], 101, axis=0)
    >>> y = np.append(np.linspace(0, 1, 101), np.linspace(0, 5, 101))
    >>> KernelQuantileRegressor(C=100.0, quantiles=[0.1, 0.9]).fit(X, y).predict([[0.0], [10.0]]).round(1)
    array([[0.1, 0.9],
           [0.5, 4.5]])
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        C: float = 1.0,
        quantiles: float | Sequence[float] = 0.5,
        *,
        n_landmarks: int | None = None,
        landmarks: str = "random",
        tol: float = 1e-4,
        max_iter: int | None = None,
        random_state: RandomState = 0,
    ) -> None:
        self.kernel = kernel
        self.C = C
        self.quantiles = quantiles
        self.n_landmarks = n_landmarks
        self.landmarks = landmarks
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit every level.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)
        sample_weight : array-like of shape (n_rows,), default=None
        """
        return self._keep(*next(self._path(X, y, sample_weight, [self.C])))

    def fit_path(
        self, X: ArrayLike, y: ArrayLike, Cs: Sequence[float], sample_weight: ArrayLike | None = None
    ) -> list[Self]:
        """A fitted copy for each of `Cs`. Exact fits share the kernel matrix, and each starts from the one before."""
        model = clone(self)
        fits = zip(Cs, model._path(X, y, sample_weight, Cs), strict=True)
        return [copy(model).set_params(C=C)._keep(*fit) for C, fit in fits]

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Shape (n_rows, len(quantiles)), in their order; (n_rows,) if `quantiles` is one number."""
        check_is_fitted(self)
        inputs = validate_data(self, X, dtype=np.float64, reset=False)
        curves = QuantileCurves(self.kernel_, self.support_vectors_, self.dual_coef_, self.intercept_, self.quantiles_)
        return curves(inputs)[self._columns].T

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The share of a constant's pinball loss that the model removes, averaged over the levels."""
        columns = zip(np.atleast_2d(self.predict(X).T), np.atleast_1d(self.quantiles_[self._columns]), strict=True)
        return float(np.mean([d2_pinball_score(y, f, sample_weight=sample_weight, alpha=q) for f, q in columns]))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # The checks' threshold is for R².
        return tags

    def _path(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, Cs: Sequence[float]
    ) -> Iterator[tuple[QuantileCurves, int]]:
        kernel, levels, tol = check_kernel(self.kernel), _check_levels(self.quantiles), check_positive(self.tol, "tol")
        Cs = [check_positive(C, "C") for C in Cs]
        for name in ("n_landmarks", "max_iter"):
            if getattr(self, name) is not None:
                check_scalar(getattr(self, name), name, Integral, min_val=1)
        inputs, target = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        inputs, target, weights = distinct_rows(inputs, target, check_weights(sample_weight, len(target)))
        n = len(target)
        if self.n_landmarks is None:
            cure = "Set n_landmarks=256 for the Fixed-Size form, or use fewer rows."
            check_fits(8 * n * n, f"An exact quantile regression on {n:,} rows", cure)
            most, level = self.max_iter or _MOST_SMO_STEPS, float(np.median(target))
            gap = tol * (float(target.std()) or 1.0)
            path = quantile_path(kernel_matrix(kernel, inputs), target - level, weights, levels, Cs, gap, most)
            fits = ((QuantileCurves(kernel, inputs, a, b + level, levels), int(steps.max())) for a, b, steps in path)
        else:
            size = 8 * n * (min(self.n_landmarks, n) + 6 * len(levels))
            check_fits(size, f"A Fixed-Size quantile regression on {n:,} rows", "Use fewer landmarks or rows.")
            chosen = select_landmarks(inputs, self.n_landmarks, self.landmarks, kernel, check_rng(self.random_state))
            basis, most = Basis.build(kernel, inputs[chosen]), self.max_iter or _MOST_ADMM_STEPS
            fits = (nystroem_quantiles(basis, inputs, target, levels, C, weights, tol=tol, max_iter=most) for C in Cs)
        for curves, n_iter in fits:
            if n_iter >= most:
                message = f"The solver stopped after {most:,} steps. Scale the inputs, lower C, or raise max_iter."
                warnings.warn(message, ConvergenceWarning, stacklevel=3)
            yield curves, n_iter

    def _keep(self, curves: QuantileCurves, n_iter: int) -> Self:
        self.kernel_, self.support_vectors_, self.quantiles_ = curves.kernel, curves.centres, curves.levels
        self.dual_coef_, self.intercept_, self.n_iter_ = curves.weights, curves.intercepts, max(n_iter, 1)
        self._columns = np.searchsorted(curves.levels, self.quantiles)
        return self


def _check_levels(quantiles: float | Sequence[float]) -> np.ndarray:
    levels = np.asarray(quantiles)
    if levels.dtype.kind != "f" or levels.ndim > 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise ValueError(f"quantiles must be between 0 and 1, as in [0.1, 0.5, 0.9]; got {quantiles!r}.")
    return np.unique(levels).astype(np.float64)
