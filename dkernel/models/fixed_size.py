"""The Fixed-Size least-squares support vector regressor."""

from collections.abc import Sequence
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from dkernel.kernels import Kernel
from dkernel.kernels.landmarks import select_landmarks
from dkernel.models.validation import RandomState, check_kernel, check_positive, check_rng, check_weights
from dkernel.solvers.nystroem import Basis, Expansion

_FLOAT32_FROM_ROWS = 10_000


class FixedSizeLSSVR(RegressorMixin, BaseEstimator):
    """Least-squares SVR on a Nyström approximation, solved in the primal.

    Fits f(x) = Σⱼ aⱼ k(x, zⱼ) + βᵀx + b over landmarks z by minimising
    ``aᵀK(Z, Z)a + linear_penalty·‖β‖² + C·Σᵢ wᵢ(yᵢ − f(xᵢ))²``. Time is linear in the rows, and
    memory beyond the inputs does not depend on them. With every row a landmark this is the exact
    LS-SVR.

    Parameters
    ----------
    kernel : Kernel, default=RBF(lengthscale=1.0)
    C : float, default=1.0
        Weight of the summed squared error; the inverse of ridge regression's ``alpha``.
    n_landmarks : int, default=256
        The most landmarks to use. Any that the others already span are dropped.
    landmarks : {"random", "entropy", "cholesky"} or array-like of shape (n, n_features), default="random"
        Draw rows uniformly, maximise their quadratic Rényi entropy, draw them by randomly pivoted
        Cholesky, or use the given points.
    linear : bool or sequence of int, default=False
        The features of the linear part: none, all, or those at these positions.
    linear_penalty : float, default=0.0
        Penalty on the linear part. At 1 it acts as a linear kernel added to `kernel`.
    dtype : {"auto", "float64", "float32"}, default="auto"
        Precision of the kernel blocks, which are summed and solved in float64 either way. float32
        takes half the time. "auto" tries it from 10,000 rows on, and keeps the result only if
        rounding moves the fit by about 1% of its residual or less; otherwise it uses float64.
    random_state : int, RandomState, Generator or None, default=0

    Attributes
    ----------
    kernel_ : Kernel
    landmarks_ : ndarray of shape (n_kept, n_features)
    dual_coef_ : ndarray of shape (n_kept,)
        The weight of each landmark's kernel.
    coef_ : ndarray of shape (n_features,)
        The linear part; zero for the features outside it.
    intercept_ : float
    n_features_in_ : int

    Examples
    --------
    >>> import numpy as np
    >>> from dkernel.kernels import RBF
    >>> X = np.linspace(0, 6, 500).reshape(-1, 1)
    >>> model = FixedSizeLSSVR(RBF(lengthscale=1.0), C=100.0, n_landmarks=20).fit(X, np.sin(X[:, 0]))
    >>> model.predict([[np.pi / 2]]).round(2)
    array([1.])
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        C: float = 1.0,
        *,
        n_landmarks: int = 256,
        landmarks: str | ArrayLike = "random",
        linear: bool | Sequence[int] = False,
        linear_penalty: float = 0.0,
        dtype: str = "auto",
        random_state: RandomState = 0,
    ) -> None:
        self.kernel = kernel
        self.C = C
        self.n_landmarks = n_landmarks
        self.landmarks = landmarks
        self.linear = linear
        self.linear_penalty = linear_penalty
        self.dtype = dtype
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)
        sample_weight : array-like of shape (n_rows,), default=None
            Rows of weight zero are never landmarks.
        """
        inputs, target, weights = self._validate(X, y, sample_weight)
        landmarks = self._landmarks(inputs, weights)
        if self.dtype == "auto" and len(target) >= _FLOAT32_FROM_ROWS:
            basis = self._basis(landmarks, target, weights, np.float32)
            if basis.may_resolve(len(target) if weights is None else weights.sum(), self.C):
                gram = basis.gram(inputs, target, weights)
                if basis.has_resolved(gram, self.C):
                    return self._solve(basis, gram)
        basis = self._basis(landmarks, target, weights)
        return self._solve(basis, basis.gram(inputs, target, weights))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predictions of shape (n_rows,)."""
        check_is_fitted(self)
        inputs = validate_data(self, X, dtype=[np.float64, np.float32], reset=False)
        return Expansion(self.kernel_, self.landmarks_, self.dual_coef_, self.coef_, self.intercept_)(inputs)

    # GramSearchCV runs the steps of `fit` itself, to share one pass between folds.

    def _validate(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        check_positive(self.C, "C")
        check_positive(self.linear_penalty, "linear_penalty", or_zero=True)
        check_scalar(self.n_landmarks, "n_landmarks", Integral, min_val=1)
        if self.dtype not in ("auto", "float32", "float64", np.float32, np.float64):
            raise ValueError(f'dtype must be "auto", "float64" or "float32", got {self.dtype!r}.')
        inputs, target = validate_data(self, X, y, dtype=[np.float64, np.float32], y_numeric=True)
        return inputs, target.astype(np.float64, copy=False), check_weights(sample_weight, len(target))

    def _landmarks(self, X: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        if isinstance(self.landmarks, str):
            rows = X if weights is None or weights.all() else X[weights > 0]
            kernel, rng = check_kernel(self.kernel), check_rng(self.random_state)
            return rows[select_landmarks(rows, self.n_landmarks, self.landmarks, kernel, rng)]
        landmarks = check_array(self.landmarks, input_name="landmarks")
        if landmarks.shape[1] != X.shape[1]:
            raise ValueError(f"landmarks has {landmarks.shape[1]} features, but X has {X.shape[1]}.")
        return landmarks

    def _basis(
        self, landmarks: np.ndarray, y: np.ndarray, weights: np.ndarray | None, auto: type = np.float64
    ) -> Basis:
        return Basis.build(
            check_kernel(self.kernel),
            landmarks,
            linear=self._linear_features(landmarks.shape[1]),
            linear_penalty=self.linear_penalty,
            level=float(np.average(y, weights=weights)),
            dtype=auto if self.dtype == "auto" else self.dtype,
        )

    def _solve(self, basis: Basis, gram: np.ndarray) -> Self:
        fitted = basis.expansion(basis.solve(gram, [self.C])[:, 0])
        self.kernel_, self.landmarks_, self.dual_coef_ = fitted.kernel, fitted.centres, fitted.weights
        self.coef_, self.intercept_ = fitted.slopes, fitted.intercept
        return self

    def _linear_features(self, n_features: int) -> np.ndarray:
        if isinstance(self.linear, bool | np.bool_):
            return np.arange(n_features if self.linear else 0)
        try:
            return np.unique(np.arange(n_features)[list(self.linear)])
        except (IndexError, TypeError):
            raise ValueError(
                f"linear must be True, False or positions among the {n_features} features; got {self.linear!r}."
            ) from None
