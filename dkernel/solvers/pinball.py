"""Ridge-penalised quantile regression in the primal, by ADMM.

For each level τ it minimises ½‖w‖² + C Σᵢ vᵢ ρ_τ(yᵢ − wᵀφᵢ − b), with ρ_τ(e) = max(τe, (τ − 1)e).
Splitting off the residual leaves a ridge regression and a clip. The regression's matrix is the
same at every step and level, so one eigendecomposition serves them all, and a step is two
matrix products.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from dkernel.kernels.base import Kernel, row_blocks
from dkernel.solvers.nystroem import Basis

_RELAXATION = 1.7
_CHECK_EVERY = 10


def solve_pinball(
    features: np.ndarray,
    y: np.ndarray,
    levels: np.ndarray,
    C: float,
    weights: np.ndarray | None = None,
    *,
    tol: float = 1e-4,
    max_iter: int = 1000,
) -> tuple[np.ndarray, np.ndarray, int]:
    """Fit every level at once.

    Parameters
    ----------
    features : ndarray of shape (n_rows, n_features)
        Centred in place. The steps run in its dtype.
    y, weights : ndarray of shape (n_rows,)
    levels : ndarray of shape (n_levels,)
    C : float
    tol : float
        Stop when ten steps change no level's objective by more than this share.
    max_iter : int

    Returns
    -------
    coefficients : ndarray of shape (n_levels, n_features)
    intercepts : ndarray of shape (n_levels,)
        The exact quantiles of the residuals, so the share of rows below holds at any `tol`.
    n_iter : int
    """
    dtype, tau = features.dtype, levels[:, None].astype(features.dtype)
    v = np.ones(len(y), dtype) if weights is None else weights.astype(dtype)
    share, level = v / v.sum(), np.average(y, weights=v)
    centre = share @ features
    features -= centre
    gram = np.zeros((features.shape[1],) * 2)
    for rows in row_blocks(*features.shape):
        gram += features[rows].T @ (features[rows] * v[rows, None])
    values, vectors = np.linalg.eigh(gram)
    values = np.maximum(values, 0) + np.finfo(dtype).eps * values.max()
    target = (y - level).astype(dtype)

    def ridge(goal: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        w = ((goal * v) @ features @ vectors / (values + width / C) @ vectors.T).astype(dtype)
        return w, target - w @ features.T - (goal @ share)[:, None]

    # The width is 1 / ADMM's step, which works best near the size of the residuals.
    width = np.full((1, 1), abs(target) @ share + np.finfo(dtype).tiny ** 0.5, dtype)
    for _ in range(2):
        w, error = ridge(target[None], width)
        width = np.maximum(abs(error) @ share, 1e-3 * width)
    state = error - np.quantile(error, levels).astype(dtype)[:, None]
    low, high, objective = (tau - 1) * width, tau * width, np.full(len(levels), np.inf)
    for n_iter in range(1, max_iter + 1):
        dual = np.minimum(np.maximum(state, low), high)
        residual = state - dual
        w, error = ridge(target - residual + dual, width)
        state += _RELAXATION * (error - residual)
        if n_iter % _CHECK_EVERY == 0:
            before, objective = objective, (w**2).sum(axis=1) / 2 + C * ((error * tau - np.minimum(error, 0)) @ v)
            if (abs(before - objective) <= tol * objective).all():
                break
    left = target - w @ features.T
    offsets = [_quantile(row, q, weights) for row, q in zip(left, levels, strict=True)]
    return w, level + np.array(offsets) - w @ centre, n_iter


def _quantile(values: np.ndarray, level: float, weights: np.ndarray | None) -> float:
    return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))


@dataclass(frozen=True)
class QuantileCurves:
    """fₖ(x) = Σⱼ weights[k, j] kernel(x, centres[j]) + intercepts[k], for rising `levels`."""

    kernel: Kernel
    centres: np.ndarray
    weights: np.ndarray
    intercepts: np.ndarray
    levels: np.ndarray

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Shape (n_levels, n_rows). A curve that would cross is held at its neighbour nearer the median.

        Sorting would do too, but lets an erratic tail move the median.
        """
        out = np.empty((len(self.levels), len(X)))
        for rows in row_blocks(len(X), len(self.centres)):
            out[:, rows] = self.weights @ self.kernel(X[rows], self.centres).T + self.intercepts[:, None]
        middle = abs(self.levels - 0.5).argmin()
        out[middle:] = np.maximum.accumulate(out[middle:])
        out[middle::-1] = np.minimum.accumulate(out[middle::-1])
        return out


def nystroem_quantiles(
    basis: Basis, X: np.ndarray, y: np.ndarray, levels: np.ndarray, C: float, weights: np.ndarray | None, **stop: Any
) -> tuple[QuantileCurves, int]:
    """Kernel quantile regression on a float64 `basis` with no linear part, and the count of steps taken."""
    whitening = solve_triangular(basis.root, np.eye(len(basis.root)), lower=True)
    features = np.empty((len(X), len(whitening)))
    for rows in row_blocks(len(X), len(whitening)):
        features[rows] = basis.kernel(X[rows], basis.landmarks) @ whitening.T
    slopes, intercepts, n_iter = solve_pinball(features, y, levels, C, weights, **stop)
    return QuantileCurves(basis.kernel, basis.landmarks, slopes @ whitening, intercepts, levels), n_iter
