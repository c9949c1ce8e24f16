"""The exact online ε-support vector regressor."""

from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_scalar
from sklearn.utils.validation import check_is_fitted, validate_data

from dkernel.kernels import RBF, Kernel
from dkernel.models.validation import check_kernel, check_positive
from dkernel.solvers.online_svr.window import SVRWindow


class OnlineSVR(RegressorMixin, BaseEstimator):
    """ε-SVR that learns, forgets and updates single samples, and stays the exact batch solution.

    Minimises ``½‖w‖² + C·Σᵢ max(|yᵢ − f(xᵢ)| − ε, 0)`` over the samples in its window. A change
    moves samples between the margin, error and remaining sets until the KKT conditions hold again.
    For a window of n samples that takes O(n²) time a move, and 16n² bytes.

    Parameters
    ----------
    kernel : Kernel, default=RBF(lengthscale=1.0)
    C : float, default=1.0
        Weight of the summed loss, as in LIBSVM.
    epsilon : float, default=0.1
        Half the width of the tube within which errors cost nothing.
    max_samples : int or None, default=None
        The size of the window: a further sample pushes out the oldest. None keeps them all.

    Attributes
    ----------
    kernel_ : Kernel
    X_fit_ : ndarray of shape (n_window, n_features)
        The window, oldest first. `forget` and `update` take positions in it.
    y_fit_ : ndarray of shape (n_window,)
    dual_coef_ : ndarray of shape (n_window,)
        The weight of each sample's kernel: 0 in the remaining set, ±C in the error set, and in
        between in the margin set.
    intercept_ : float
    n_refactorisations_ : int
        How often rounding errors had grown, and the margin's inverse was rebuilt.
    n_features_in_ : int

    Examples
    --------
    >>> import numpy as np
    >>> X = np.linspace(0, 6, 200).reshape(-1, 1)
    >>> model = OnlineSVR(C=10.0, epsilon=0.001, max_samples=100)
    >>> for x in X:
    ...     model = model.partial_fit([x], np.sin(x))
    >>> len(model.X_fit_), model.predict([[1.5 * np.pi]]).round(2)
    (100, array([-1.]))
    >>> len(model.forget([0, 1]).X_fit_)
    98
    """

    def __init__(
        self, kernel: Kernel | None = None, C: float = 1.0, epsilon: float = 0.1, *, max_samples: int | None = None
    ) -> None:
        self.kernel = kernel
        self.C = C
        self.epsilon = epsilon
        self.max_samples = max_samples

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Start afresh, with the last `max_samples` rows as the window.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)
        """
        self._window = self._solve(*validate_data(self, X, y, dtype=np.float64, y_numeric=True))
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Add the rows in order, each pushing the oldest sample out of a full window.

        Parameters that were set since the last call take effect, starting from the present solution.
        """
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y)
        inputs, target = self._validate(X, y)
        self._current().stream(inputs, target)
        return self

    def forget(self, positions: ArrayLike) -> Self:
        """Remove samples, as if they had never been learnt.

        Parameters
        ----------
        positions : int or array-like of int
            Rows of `X_fit_`: 0 is the oldest sample and -1 the newest.
        """
        check_is_fitted(self)
        window = self._current()
        window.forget(np.unique(_check_positions(positions, len(window))))
        return self

    def update(self, positions: ArrayLike, X: ArrayLike, y: ArrayLike) -> Self:
        """Replace samples, such as readings that were corrected. They keep their place in the window.

        Parameters
        ----------
        positions : int or array-like of int
            As for `forget`, one for each row.
        X : array-like of shape (n_rows, n_features)
        y : array-like of shape (n_rows,)
        """
        check_is_fitted(self)
        (inputs, target), window = self._validate(X, y), self._current()
        rows = _check_positions(positions, len(window))
        if len(rows) != len(target):
            raise ValueError(f"Expected one position for each of the {len(target)} rows, got {len(rows)}.")
        for position, x, value in zip(rows, inputs, target, strict=True):
            window.update(position, x, value)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predictions of shape (n_rows,)."""
        check_is_fitted(self)
        if not len(self._window):
            raise ValueError("Every sample has been forgotten. Call partial_fit before predict.")
        inputs = X if self._is_plain(X) else validate_data(self, X, dtype=np.float64, reset=False)
        return self._window.predict(np.asarray(inputs))

    @property
    def kernel_(self) -> Kernel:
        return self._window.kernel

    @property
    def X_fit_(self) -> np.ndarray:
        return self._window.content()[0]

    @property
    def y_fit_(self) -> np.ndarray:
        return self._window.content()[1]

    @property
    def dual_coef_(self) -> np.ndarray:
        return self._window.content()[2]

    @property
    def intercept_(self) -> float:
        return self._window.intercept

    @property
    def n_refactorisations_(self) -> int:
        return self._window.refactorisations

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_window")

    def _solve(self, X: np.ndarray, y: np.ndarray, theta: np.ndarray | None = None) -> SVRWindow:
        C, epsilon = check_positive(self.C, "C"), check_positive(self.epsilon, "epsilon", or_zero=True)
        if self.max_samples is not None:
            check_scalar(self.max_samples, "max_samples", Integral, min_val=1)
        return SVRWindow(check_kernel(self.kernel), C, epsilon, self.max_samples, X, y, theta)

    def _current(self) -> SVRWindow:
        """The window, solved for the parameters as they are now."""
        window, kernel = self._window, RBF() if self.kernel is None else self.kernel
        if (window.kernel, window.C, window.epsilon, window.limit) != (kernel, self.C, self.epsilon, self.max_samples):
            self._window = self._solve(*window.content())
        return self._window

    def _validate(self, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        y = np.asarray(y) if isinstance(y, list) else y
        if self._is_plain(X) and _is_finite(y, np.shape(X)[:1]):
            return np.asarray(X), np.asarray(y)
        return validate_data(self, X, y, dtype=np.float64, y_numeric=True, reset=False)

    def _is_plain(self, X: ArrayLike) -> bool:
        """Whether scikit-learn's checks would pass `X` as it is. On one row they cost as much as an update."""
        is_table = type(X) is np.ndarray and X.ndim == 2 and len(X) > 0 and not hasattr(self, "feature_names_in_")
        return is_table and _is_finite(X, (np.shape(X)[0], self.n_features_in_))


def _is_finite(values: ArrayLike, shape: tuple[int, ...]) -> bool:
    is_floats = type(values) is np.ndarray and values.dtype == np.float64 and values.shape == shape
    return is_floats and bool(np.isfinite(values).all())


def _check_positions(positions: ArrayLike, count: int) -> np.ndarray:
    rows = np.atleast_1d(positions)
    if rows.ndim != 1 or (rows.size and (rows.dtype.kind not in "iu" or rows.min() < -count or rows.max() >= count)):
        raise ValueError(f"positions must be whole numbers within the window's {count} samples, got {positions!r}.")
    return rows.astype(np.intp) % max(count, 1)
