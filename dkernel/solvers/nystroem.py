"""The Fixed-Size LS-SVM in the primal: one blocked pass into a Gram matrix, then small algebra.

The model is f(x) = Σⱼ aⱼ k(x, zⱼ) + βᵀx_linear + b over landmarks z. It minimises

    aᵀ K(Z, Z) a + linear_penalty · ‖β‖² + C Σᵢ wᵢ (yᵢ − f(xᵢ))²,

which is ridge regression on the Nyström features K(X, Z) K(Z, Z)^(−1/2). Those features are never
formed: the whitening is applied to the Gram matrix, at a cost that does not depend on the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack, solve_triangular

from dkernel.kernels.base import Kernel, kernel_matrix
from dkernel.kernels.fused import DesignMatrix, expand
from dkernel.solvers.ridge import ridge_path

_LEADING_LANDMARKS = 31
_NEAR_DEPENDENT = 0.01


@dataclass(frozen=True)
class Basis:
    """The columns of a Fixed-Size model, in the order landmarks, linear part, constant.

    Attributes
    ----------
    landmarks : ndarray of shape (n_landmarks, n_features)
        Linearly independent under the kernel. Blocks are evaluated in this array's dtype.
    linear : ndarray of int
        The features that also enter linearly.
    centre : ndarray of shape (size - 1,)
    level : float
        Subtracted from the columns and from the target, so that their means cost no digits.
    root : ndarray
        Lower Cholesky factor of the penalty on the leading columns. The rest are unpenalised.
    explained : ndarray of shape (n_landmarks, k)
        Times the first k kernel columns, it is subtracted from all of them. That whitens those k and
        leaves of the others only what they do not explain. The model is the same, but near-equal
        columns no longer drown in float32's rounding. Often k = 0.
    """

    kernel: Kernel
    landmarks: np.ndarray
    linear: np.ndarray
    centre: np.ndarray
    level: float
    root: np.ndarray
    explained: np.ndarray

    @classmethod
    def build(
        cls,
        kernel: Kernel,
        landmarks: np.ndarray,
        *,
        linear: ArrayLike = (),
        linear_penalty: float = 0.0,
        level: float = 0.0,
        dtype: np.dtype | type | str = np.float64,
    ) -> Self:
        """A basis on those of `landmarks` that the others do not already span."""
        landmarks, columns = landmarks.astype(dtype), np.asarray(linear, dtype=np.intp)
        K = kernel_matrix(kernel, landmarks.astype(np.float64))
        kept, root = _independent(kernel, K)
        columns_at_landmarks, explained = K[:, kept], np.empty((len(kept), 0))
        k, pivots = _LEADING_LANDMARKS, root.diagonal() ** 2
        if landmarks.dtype == np.float32 and len(kept) > k and pivots.min() < _NEAR_DEPENDENT * pivots.max():
            unit = np.eye(len(kept), k)
            explained = solve_triangular(root[:k, :k], (root[:, :k] - unit).T, lower=True, trans="T").T
            columns_at_landmarks -= columns_at_landmarks[:, :k] @ explained.T
            root[:, :k] = unit
        if linear_penalty > 0 and columns.size:
            kernel_root, root = root, np.sqrt(linear_penalty) * np.eye(len(kept) + columns.size, order="F")
            root[: len(kept), : len(kept)] = kernel_root
        centre = np.hstack([columns_at_landmarks, landmarks[:, columns]]).mean(axis=0).astype(dtype)
        return cls(kernel, landmarks[kept], columns, centre, level, np.asfortranarray(root), explained.astype(dtype))

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.landmarks) + len(self.linear) + 1

    def gram(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Dᵀ diag(weights) D in float64, where D is the columns followed by the target.

        Gram matrices of disjoint rows add. The last two columns hold the count, sum and sum of
        squares of the target, so the matrix is all that fitting and scoring need.
        """
        return self._design.gram(X, np.subtract(y, self.level, dtype=np.float64), weights)

    @cached_property
    def _design(self) -> DesignMatrix:
        explained = np.ascontiguousarray(self.explained.T)
        return DesignMatrix(self.kernel.against(self.landmarks), self.linear, self.centre, explained)

    def __getstate__(self) -> dict[str, Any]:
        """Without the design, since a kernel's `Fill` may be a closure."""
        return {name: value for name, value in vars(self).items() if name != "_design"}

    def solve(self, gram: np.ndarray, Cs: ArrayLike) -> np.ndarray:
        """Coefficients of shape (size, len(Cs)): one column for each C."""
        return ridge_path(self.floored(gram)[:-1, :-1], gram[:-1, -1], self.root, 1 / np.asarray(Cs, dtype=float))

    def may_resolve(self, weight: float, C: float) -> bool:
        """Before a pass: whether the weakest direction is strong enough for `has_resolved` to notice it."""
        m, k = len(self.landmarks), self.explained.shape[1]
        root = self.root[k:m, k:m]
        pivot, variance = root.diagonal().min() ** 2, (root @ root.T).var(axis=0).mean()
        noise = (np.finfo(self.landmarks.dtype).eps * self.kernel.diag(self.landmarks).max()) ** 2
        return bool(pivot / C + weight * pivot**2 / m >= 0.01 * weight * (self._rounding * variance + noise))

    def has_resolved(self, gram: np.ndarray, C: float, fit: np.ndarray | None = None, share: float = 0.01) -> bool:
        """After a pass: whether as much rounding again moves the solution by under `share` of its residual."""
        fit, rougher = self.solve(gram, [C]) if fit is None else fit, self.solve(self.floored(gram), [C])
        change, error = (fit - rougher)[:, 0], squared_errors(gram, fit)[0]
        is_measurable = error > 10 * self._rounding * gram[-1, -1]
        return bool(is_measurable and change @ gram[:-1, :-1] @ change <= share**2 * error)

    @property
    def _rounding(self) -> float:
        return float(np.sqrt(self.size) * np.finfo(self.landmarks.dtype).eps)

    def floored(self, gram: np.ndarray) -> np.ndarray:
        """A copy with the diagonal raised by its own rounding error, which keeps it positive definite."""
        raised = gram.copy()
        np.einsum("ii->i", raised)[:-2] *= 1 + self._rounding
        return raised

    def expansion(self, coefficients: np.ndarray) -> "Expansion":
        """The function that one column of `solve` describes."""
        m, k = len(self.landmarks), self.explained.shape[1]
        weights = coefficients[:m].copy()
        weights[:k] -= weights @ self.explained
        slopes = np.zeros(self.landmarks.shape[1])
        slopes[self.linear] = coefficients[m:-1]
        intercept = self.level + coefficients[-1] - self.centre @ coefficients[:-1]
        return Expansion(self.kernel, self.landmarks, weights, slopes, float(intercept))


@dataclass(frozen=True)
class Expansion:
    """f(x) = Σⱼ weights[j] k(x, centres[j]) + slopesᵀx + intercept."""

    kernel: Kernel
    centres: np.ndarray
    weights: np.ndarray
    slopes: np.ndarray
    intercept: float

    def __call__(self, X: np.ndarray, bounds: np.ndarray | None = None) -> np.ndarray:
        """f at each row of `X`, clipped to any `bounds`. The kernel is evaluated in the centres' dtype."""
        return self.prepared()(X, bounds)

    def prepared(self) -> Callable[..., np.ndarray]:
        """f with the work on its centres done, which is most of the work for a few rows."""
        fill, weights = self.kernel.against(self.centres), self.weights.astype(self.centres.dtype)
        return lambda X, bounds=None: expand(fill, X, weights, self.slopes, bounds) + self.intercept


def squared_errors(gram: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The weighted sum of squared errors over the rows behind `gram`, for each coefficient column."""
    residual = np.vstack([coefficients, np.full(coefficients.shape[1], -1.0)])
    return np.maximum(np.einsum("ij,ij->j", residual, gram @ residual), 0)


def total_weight(gram: np.ndarray) -> float:
    """The summed weight of the rows behind `gram`."""
    return float(gram[-2, -2])


def _independent(kernel: Kernel, K: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Indices of a numerically independent subset, and the Cholesky factor of its kernel matrix."""
    if not kernel.positive_definite:
        # The penalty must be a norm: flip the negative eigenvalues.
        values, vectors = np.linalg.eigh(K)
        K = (vectors * np.abs(values)) @ vectors.T
    factor, pivots, rank, _ = lapack.dpstrf(K, tol=1e-13 * K.diagonal().max(), lower=True)
    if rank == 0:  # The kernel is zero here; one idle landmark keeps the shapes valid.
        return np.zeros(1, np.intp), np.ones((1, 1))
    return pivots[:rank] - 1, np.tril(factor[:rank, :rank])
