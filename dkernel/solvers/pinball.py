"""Ridge-penalised quantile regression in the primal, by ADMM.

For each level τ it minimises ½‖w‖² + C Σᵢ vᵢ ρ_τ(yᵢ − wᵀφᵢ − b), with ρ_τ(e) = max(τe, (τ − 1)e).
Splitting off the residual leaves a ridge regression and a clip. The regression's matrix is the
same at every step and level, so one eigendecomposition serves them all, and a step is two
matrix products.
"""

import numpy as np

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
    values, vectors = np.linalg.eigh(
        (features.T @ (features if weights is None else features * v[:, None])).astype(float)
    )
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
