"""Grid search in which the folds and the values of C share the work of each lengthscale."""

from collections.abc import Callable, Iterable, Sequence
from operator import methodcaller
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.utils.validation import check_is_fitted, validate_data

from dkernel.kernels import RBF
from dkernel.tuning.folds import fold_edges


class GramSearchCV(MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Choose the lengthscale and C of a kernel regressor by cross-validation.

    For a `FixedSizeLSSVR` each lengthscale takes one pass over the rows, into one Gram matrix a
    fold. A fold's training matrix then comes by subtraction and all values of C from one
    decomposition. For an `LSSVR` each takes one kernel matrix, and no fold is fitted on its own.
    The errors equal those of refitting every fold; landmarks are chosen once, without the target.
    `SVR`, and a `ReducedLSSVR` that selects by the target, share a fold's kernel matrix along C.

    Parameters
    ----------
    estimator : FixedSizeLSSVR, LSSVR, ReducedLSSVR or SVR
        A ``dtype="auto"`` means float64 here, since one pass must serve every C.
    lengthscales : sequence, default=None
        Values for the kernel's ``lengthscale``; each is a number or one for each feature. In a kernel
        made of others a number multiplies every lengthscale instead. None keeps the kernel as it is.
    Cs : sequence of float, default=(0.001, 0.01, ..., 10000)
    n_folds : int, default=10
    folds : {"contiguous", "forward"}, default="contiguous"
        Hold out each block of consecutive rows and train on all the others, or on the earlier ones.
    map : callable, default=None
        Runs the lengthscales, as the built-in ``map`` does: pass an executor's, such as
        ``client.get_executor().map``.

    Attributes
    ----------
    mse_ : ndarray of shape (n_lengthscales, n_Cs, n_folds)
        Weighted mean squared error on each held-out block.
    best_params_ : dict
        The ``lengthscale`` and ``C`` with the lowest mean over the folds.
    best_score_ : float
        That mean, negated, so that higher is better as elsewhere in scikit-learn.
    best_estimator_ : estimator
        Fitted on all rows.
    """

    def __init__(
        self,
        estimator: Any,
        *,
        lengthscales: Sequence[ArrayLike] | None = None,
        Cs: Sequence[float] = (1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3, 1e4),
        n_folds: int = 10,
        folds: str = "contiguous",
        map: Callable[..., Iterable[Any]] | None = None,
    ) -> None:
        self.estimator = estimator
        self.lengthscales = lengthscales
        self.Cs = Cs
        self.n_folds = n_folds
        self.folds = folds
        self.map = map

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Search the grid, with the rows in time order, and fit its best point."""
        if not hasattr(self.estimator, "_cross_validate"):
            raise TypeError(f"estimator must be an LSSVR, FixedSizeLSSVR, ReducedLSSVR or SVR; got {self.estimator!r}.")
        Cs = np.asarray(self.Cs, dtype=float)
        lengthscales = [None] if self.lengthscales is None else list(self.lengthscales)
        if Cs.ndim != 1 or not Cs.size or not (np.isfinite(Cs) & (Cs > 0)).all() or not lengthscales:
            raise ValueError("Cs and lengthscales must each list one or more finite values > 0.")
        best = clone(self.estimator)
        inputs, target, weights = best._validate(X, y, sample_weight)
        validate_data(self, X, skip_check_array=True)

        edges = fold_edges(len(target), self.n_folds, self.folds)
        candidates = [self._with_lengthscale(lengthscale) for lengthscale in lengthscales]
        score = methodcaller("_cross_validate", inputs, target, weights, edges, Cs, self.folds == "forward")
        errors, finishes = zip(*(self.map or map)(score, candidates), strict=True)

        self.mse_ = np.array(errors).transpose(0, 2, 1)
        means = self.mse_.mean(axis=2)
        i, j = np.unravel_index(means.argmin(), means.shape)
        self.best_params_ = {"lengthscale": lengthscales[i], "C": float(Cs[j])}
        self.best_score_ = -float(means[i, j])
        best.set_params(kernel=candidates[i].kernel, C=float(Cs[j]))
        self.best_estimator_ = best._adopt(finishes[i](best.C)) if finishes[i] else best.fit(X, y, sample_weight)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predictions of the best estimator."""
        check_is_fitted(self)
        return self.best_estimator_.predict(X)

    def _with_lengthscale(self, lengthscale: Any) -> Any:
        candidate = clone(self.estimator)
        if lengthscale is None:
            return candidate
        kernel = candidate.kernel or RBF()
        if hasattr(kernel, "lengthscale"):
            return candidate.set_params(kernel=kernel.set_params(lengthscale=lengthscale))
        return candidate.set_params(kernel=kernel.rescaled(lengthscale))
