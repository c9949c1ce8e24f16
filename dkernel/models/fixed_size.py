"""The Fixed-Size least-squares support vector regressor."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array, check_scalar
from sklearn.utils.validation import validate_data

from dkernel.kernels import Kernel
from dkernel.kernels.landmarks import select_landmarks
from dkernel.models.base import Finish, KernelRegressor
from dkernel.models.chunked import ChunkedRows, is_chunked, predict_chunks
from dkernel.models.validation import RandomState, check_kernel, check_linear, check_positive, check_rng
from dkernel.solvers.cross_validation import block_grams, fold_errors, fold_solutions
from dkernel.solvers.memory import check_landmarks
from dkernel.solvers.nystroem import Basis, Expansion
from dkernel.solvers.whitened import Whitened, needs_whitening

_FLOAT32_FROM_ROWS = 10_000
# No method of choosing landmarks looks at more rows than this.
_POOL_PER_LANDMARK = 21


class FixedSizeLSSVR(KernelRegressor):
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
    fit_intercept : bool, default=True
    linear : bool or sequence of int, default=False
        The features of the linear part: none, all, or those at these positions. To keep them out
        of the kernel, wrap it in `kernels.Subset`.
    linear_penalty : float, default=0.0
        Penalty on the linear part. At 1 it acts as a linear kernel added to `kernel`.
    dtype : {"auto", "float64", "float32"}, default="auto"
        Precision of the kernel blocks, which are summed and solved in float64 either way. float32
        takes half the time. "auto" tries it from 10,000 rows on, and keeps the result only if
        rounding moves the fit by about 2% of its residual or less; otherwise it uses float64.
        Where rounding shows even in float64, a second pass whitens each block first.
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

    _centres = "landmarks_"

    def __init__(
        self,
        kernel: Kernel | None = None,
        C: float = 1.0,
        *,
        n_landmarks: int = 256,
        landmarks: str | ArrayLike = "random",
        fit_intercept: bool = True,
        linear: bool | Sequence[int] = False,
        linear_penalty: float = 0.0,
        dtype: str = "auto",
        random_state: RandomState = 0,
    ) -> None:
        self.kernel = kernel
        self.C = C
        self.n_landmarks = n_landmarks
        self.landmarks = landmarks
        self.fit_intercept = fit_intercept
        self.linear = linear
        self.linear_penalty = linear_penalty
        self.dtype = dtype
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like, Dask array or Zarr array of shape (n_rows, n_features)
            A Dask or Zarr array is never held whole: each chunk gives a Gram matrix, on the current
            Dask scheduler, and a tree adds them. The landmarks are those of the fit in memory.
        y : array-like, Dask array or Zarr array of shape (n_rows,)
        sample_weight : array-like, Dask array or Zarr array of shape (n_rows,), default=None
            Multiplies each row's loss. Rows of weight zero are left out.
        """
        if not is_chunked(X):
            return super().fit(X, y, sample_weight)
        self._check_parameters()
        rows = ChunkedRows.of(X, y, sample_weight)
        validate_data(self, np.zeros((1, rows.shape[1])))
        return self._adopt(self._by_grams(self._landmarks(rows), len(rows), rows.weight, rows.level, rows.gram))

    def predict(self, X: ArrayLike) -> Any:
        """Predictions of shape (n_rows,): a lazy Dask array for a Dask or Zarr array, else a NumPy one."""
        return predict_chunks(self._expansion(), X) if is_chunked(X) else super().predict(X)

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_positive(self.linear_penalty, "linear_penalty", or_zero=True)
        check_scalar(self.n_landmarks, "n_landmarks", Integral, min_val=1)
        if self.dtype not in ("auto", "float32", "float64", np.float32, np.float64):
            raise ValueError(f'dtype must be "auto", "float64" or "float32", got {self.dtype!r}.')

    def _fit(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> Expansion:
        weight, level = len(y) if weights is None else weights.sum(), np.average(y, weights=weights)
        return self._by_grams(self._landmarks(X), len(y), weight, level, lambda basis: basis.gram(X, y, weights))

    def _path(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, Cs: np.ndarray) -> list[Expansion]:
        basis = self._basis(self._landmarks(X), np.average(y, weights=weights))
        basis, gram = _resolved(basis, lambda basis: basis.gram(X, y, weights), Cs.max())
        return [basis.expansion(column) for column in basis.solve(gram, Cs).T]

    def _cross_validate(
        self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, edges: np.ndarray, Cs: np.ndarray, forward: bool
    ) -> tuple[np.ndarray, Finish | None]:
        basis = self._basis(self._landmarks(X), np.average(y, weights=weights))

        def scored(basis: Basis) -> tuple[np.ndarray, np.ndarray]:
            grams = block_grams(basis, X, y, weights, edges)
            return fold_errors(grams, fold_solutions(basis, grams, Cs, forward=forward)), sum(grams[1:], grams[0])

        errors, gram = scored(basis)
        # Rounding matters only if it may be why the next larger C lost.
        larger = Cs[Cs > Cs[errors.mean(axis=0).argmin()]]
        if needs_whitening(basis, gram, larger.min(initial=Cs.max())):
            errors, gram = scored(basis := Whitened.of(basis, gram))
        return errors, partial(_solved, basis, gram)

    def _by_grams(
        self, landmarks: np.ndarray, n_rows: int, weight: float, level: float, gram_of: Callable[[Basis], np.ndarray]
    ) -> Expansion:
        if self.dtype == "auto" and n_rows >= _FLOAT32_FROM_ROWS:
            basis = self._basis(landmarks, level, np.float32)
            if basis.may_resolve(weight, self.C):
                fit = basis.solve(gram := gram_of(basis), [self.C])
                if basis.has_resolved(gram, self.C, fit, share=0.02):
                    return basis.expansion(fit[:, 0])
        return _solved(*_resolved(self._basis(landmarks, level), gram_of, self.C), self.C)

    def _landmarks(self, X: np.ndarray | ChunkedRows) -> np.ndarray:
        if isinstance(self.landmarks, str):
            kernel, rng = check_kernel(self.kernel), check_rng(self.random_state)
            # A pool first, so that rows on a cluster are fetched once.
            size = self.n_landmarks * (1 if self.landmarks == "random" else _POOL_PER_LANDMARK)
            pool = X[np.sort(rng.choice(len(X), size, replace=False)) if size < len(X) else np.arange(len(X))]
            check_landmarks(min(self.n_landmarks, len(pool)))
            return pool[select_landmarks(pool, self.n_landmarks, self.landmarks, kernel, rng)]
        landmarks, n_features = check_array(self.landmarks, input_name="landmarks"), X.shape[1]
        if landmarks.shape[1] != n_features:
            raise ValueError(f"landmarks has {landmarks.shape[1]} features, but X has {n_features}.")
        check_landmarks(len(landmarks))
        return landmarks

    def _basis(self, landmarks: np.ndarray, level: float, auto: type = np.float64) -> Basis:
        basis = (Basis if self.fit_intercept else _ThroughOrigin).build(
            check_kernel(self.kernel),
            landmarks,
            linear=check_linear(self.linear, landmarks.shape[1]),
            linear_penalty=self.linear_penalty,
            level=float(level),
            dtype=auto if self.dtype == "auto" else self.dtype,
        )
        return basis if self.fit_intercept else replace(basis, centre=np.zeros_like(basis.centre), level=0.0)


class _ThroughOrigin(Basis):
    """A basis whose constant column is only there to count the rows."""

    def solve(self, gram: np.ndarray, Cs: ArrayLike) -> np.ndarray:
        without = gram.copy()
        without[-2] = without[:, -2] = 0
        return super().solve(without, Cs)


def _resolved(basis: Basis, gram_of: Callable[[Basis], np.ndarray], C: float) -> tuple[Basis, np.ndarray]:
    """`basis` and its Gram matrix, or after a second pass their whitened forms."""
    gram = gram_of(basis)
    if needs_whitening(basis, gram, C):
        gram = gram_of(basis := Whitened.of(basis, gram))
    return basis, gram


def _solved(basis: Basis, gram: np.ndarray, C: float) -> Expansion:
    return basis.expansion(basis.solve(gram, [C])[:, 0])
