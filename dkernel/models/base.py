"""What the estimators whose fit is one kernel expansion share."""

from abc import ABCMeta, abstractmethod
from collections.abc import Callable
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from dkernel.kernels import Kernel
from dkernel.models.validation import check_positive, check_weights
from dkernel.solvers.nystroem import Expansion

Finish = Callable[[float], Expansion]
"""The fit on all rows at a given C, from what a cross-validation left behind."""


class KernelRegressor(RegressorMixin, BaseEstimator, metaclass=ABCMeta):
    """An estimator of f(x) = Σⱼ aⱼ k(x, zⱼ) + βᵀx + b.

    A subclass implements `_path`. Searches, kinds and the estimators that wrap this one call the
    underscored methods on checked arrays, to share work between folds and values of C.
    """

    kernel: Kernel | None
    C: float
    _centres: ClassVar[str] = "support_vectors_"

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)
        sample_weight : array-like of shape (n_rows,), default=None
            Multiplies each row's loss. Rows of weight zero are left out.
        """
        return self._adopt(self._fit(*self._validate(X, y, sample_weight)))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predictions of shape (n_rows,)."""
        return self._expansion()(validate_data(self, X, dtype=[np.float64, np.float32], reset=False))

    @abstractmethod
    def _path(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, Cs: np.ndarray) -> list[Expansion]:
        """The fit at each of `Cs`."""

    def _fit(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> Expansion:
        return self._path(X, y, weights, np.array([self.C], float))[0]

    def _cross_validate(
        self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, edges: np.ndarray, Cs: np.ndarray, forward: bool
    ) -> tuple[np.ndarray, Finish | None]:
        """The weighted mean squared error of each held-out block and C, and any short cut to the final fit."""
        errors, weights = [], np.ones(len(y)) if weights is None else weights
        for start, stop in list(pairwise(edges))[forward:]:
            train, test = np.r_[:start, len(y) if forward else stop : len(y)], slice(start, stop)
            fits = self._path(X[train], y[train], weights[train], Cs)
            errors.append([np.average((y[test] - fit(X[test])) ** 2, weights=weights[test]) for fit in fits])
        return np.array(errors), None

    def _check_parameters(self) -> None:
        check_positive(self.C, "C")

    def _validate(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, *, reset: bool = True
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Checked arrays, without the rows of weight zero."""
        self._check_parameters()
        inputs, target = validate_data(self, X, y, dtype=[np.float64, np.float32], y_numeric=True, reset=reset)
        target, weights = target.astype(np.float64, copy=False), check_weights(sample_weight, len(target))
        if weights is None or weights.all():
            return inputs, target, weights
        return inputs[weights > 0], target[weights > 0], weights[weights > 0]

    def _adopt(self, fitted: Expansion) -> Self:
        self.kernel_, self.dual_coef_ = fitted.kernel, fitted.weights
        self.coef_, self.intercept_ = fitted.slopes, fitted.intercept
        setattr(self, self._centres, fitted.centres)
        return self

    def _expansion(self) -> Expansion:
        check_is_fitted(self, "dual_coef_")
        return Expansion(self.kernel_, getattr(self, self._centres), self.dual_coef_, self.coef_, self.intercept_)


def check_regressor(estimator: object) -> KernelRegressor:
    """An unfitted copy of `estimator`, if it is one of the kernel expansions."""
    if not isinstance(estimator, KernelRegressor):
        raise TypeError(f"estimator must be an LSSVR, FixedSizeLSSVR, ReducedLSSVR or SVR; got {estimator!r}.")
    return clone(estimator)


def distinct_rows(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sorted, with repeats merged into weights, so that where a solver stops depends on neither."""
    rows, inverse = np.unique(np.column_stack([X, y]), axis=0, return_inverse=True)
    merged = np.bincount(inverse.ravel(), weights).astype(np.float64)
    return rows[merged > 0, :-1], rows[merged > 0, -1], merged[merged > 0]
