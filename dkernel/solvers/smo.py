"""Exact kernel quantile regression, by sequential minimal optimisation of its dual:

    minimise ½ αᵀKα − yᵀα    subject to    Σᵢ αᵢ = 0,    C vᵢ (τ − 1) ≤ αᵢ ≤ C vᵢ τ.

Then f(x) = Σᵢ αᵢ k(x, xᵢ) + b. With r = y − Kα, α is optimal when no multiplier that can rise has a
larger r than one that can fall; b lies between the two.

Nearly all multipliers end at a bound. So pairs are optimised within a few hundred of the worst
rows, whose kernel matrix stays in cache, and all of r is brought up to date only between such rounds.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numba import njit

_SMALLEST_ROUND, _LARGEST_ROUND = 96, 1024
_STEPS_PER_ROW = 50
_LEAST_CURVATURE = 1e-12  # for rows that are alike, and kernels that are not positive definite


def quantile_path(
    K: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    levels: np.ndarray,
    Cs: Sequence[float],
    tol: float,
    max_iter: int,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each C: the multipliers (n_levels, n_rows), and each level's intercept and count of steps.

    A level starts from the one before it, and from the second C on from itself at the C before.
    `tol` is in the unit of `y`. A level that reaches `max_iter` steps has not converged.
    """
    alphas, fitted = np.zeros((2, len(levels), len(y)))
    row_sums, previous = K @ weights, None
    for C in Cs:
        intercepts, steps = np.empty(len(levels)), np.empty(len(levels), int)
        for k, level in enumerate(levels):
            lower, upper = C * weights * (level - 1), C * weights * level
            if previous is not None:
                alpha, r = alphas[k] * (C / previous), y - fitted[k] * (C / previous)
            else:
                # The box moves with the level. Then the lowest rows drop, until the sum is zero again.
                start, shift = (alphas[k - 1], C * (level - levels[k - 1])) if k else (alphas[0], C * level)
                order = np.argsort(y - fitted[max(k - 1, 0)], kind="stable")
                alpha, r = start + shift * weights, y - fitted[max(k - 1, 0)] - shift * row_sums
                room = (alpha - lower)[order]
                drops = np.clip(alpha.sum() - (np.cumsum(room) - room), 0, room)
                alpha[order] -= drops
                _subtract_rows(K, order, -drops, r)
            slack = 1e-12 * (upper - lower)
            alpha = np.where(alpha < lower + slack, lower, np.where(alpha > upper - slack, upper, alpha))
            intercepts[k], steps[k] = _solve(K, alpha, r, lower, upper, tol, max_iter)
            alphas[k], fitted[k] = alpha, y - r
        previous = C
        yield alphas.copy(), intercepts, steps


def _solve(
    K: np.ndarray, alpha: np.ndarray, r: np.ndarray, lower: np.ndarray, upper: np.ndarray, tol: float, max_iter: int
) -> tuple[float, int]:
    """Optimise `alpha` and `r` in place. Returns the intercept and the count of steps."""
    steps = 0
    while True:
        rising, falling = np.where(alpha < upper, r, -np.inf), np.where(alpha > lower, r, np.inf)
        free, gap = rising == falling, rising.max() - falling.min()
        if gap <= tol or steps >= max_iter:
            return float(r[free].mean() if free.any() else (rising.max() + falling.min()) / 2), steps
        half = min(_SMALLEST_ROUND // 2 + int(free.sum()), _LARGEST_ROUND // 2, len(r))
        rows = np.union1d(np.argpartition(-rising, half - 1)[:half], np.argpartition(falling, half - 1)[:half])
        part, most = alpha[rows], min(_STEPS_PER_ROW * len(rows), max_iter - steps)
        steps += _optimise_pairs(K, rows, part, r[rows], lower[rows], upper[rows], max(tol / 2, gap / 10), most)
        _subtract_rows(K, rows, part - alpha[rows], r)
        alpha[rows] = part


@njit(cache=True, nogil=True, fastmath={"contract"})
def _subtract_rows(K: np.ndarray, rows: np.ndarray, amounts: np.ndarray, r: np.ndarray) -> None:
    for k in range(len(rows)):
        row, amount = K[rows[k]], amounts[k]
        if amount != 0:
            for j in range(len(r)):
                r[j] -= amount * row[j]


@njit(cache=True, nogil=True, error_model="numpy")
def _optimise_pairs(
    whole: np.ndarray,
    rows: np.ndarray,
    alpha: np.ndarray,
    r: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    tol: float,
    most: int,
) -> int:
    """SMO among `rows`, choosing each pair by its second-order gain (Fan, Chen and Lin, 2005)."""
    n = len(rows)
    K, gathered = np.empty((n, n)), np.zeros(n, np.bool_)
    diagonal, gains = np.empty(n), np.empty(n)
    for k in range(n):
        diagonal[k] = whole[rows[k], rows[k]]
    for step in range(most):
        i, highest, lowest = 0, -np.inf, np.inf
        for k in range(n):
            if alpha[k] < upper[k] and r[k] > highest:
                i, highest = k, r[k]
            if alpha[k] > lower[k] and r[k] < lowest:
                lowest = r[k]
        if highest - lowest <= tol:
            return step
        _gather(whole, rows, i, K, gathered)
        for k in range(n):
            slope = max(highest - r[k], 0.0) * (alpha[k] > lower[k])
            gains[k] = slope * slope / max(diagonal[i] + diagonal[k] - 2 * K[i, k], _LEAST_CURVATURE)
        j = int(gains.argmax())
        _gather(whole, rows, j, K, gathered)
        above, below = upper[i] - alpha[i], alpha[j] - lower[j]
        move = min((highest - r[j]) / max(diagonal[i] + diagonal[j] - 2 * K[i, j], _LEAST_CURVATURE), above, below)
        alpha[i] = upper[i] if move == above else alpha[i] + move
        alpha[j] = lower[j] if move == below else alpha[j] - move
        for k in range(n):
            r[k] -= move * (K[i, k] - K[j, k])
    return most


@njit(cache=True, nogil=True, inline="always")
def _gather(whole: np.ndarray, rows: np.ndarray, i: int, K: np.ndarray, gathered: np.ndarray) -> None:
    if not gathered[i]:
        gathered[i] = True
        for k in range(len(rows)):
            K[i, k] = whole[rows[i], rows[k]]
