"""Choosing the rows that span a Nyström approximation."""

from collections.abc import Callable

import numpy as np

from dkernel.kernels.base import Kernel

_SWAPS_PER_LANDMARK = 20
_SWAP_BLOCK = 128
_CANDIDATES_PER_LANDMARK = 16


def select_landmarks(
    X: np.ndarray, n_landmarks: int, method: str, kernel: Kernel, rng: np.random.Generator
) -> np.ndarray:
    """The sorted indices of at most `n_landmarks` rows of `X`, chosen by one of `METHODS`."""
    if method not in METHODS:
        raise ValueError(f"landmarks must be one of {sorted(METHODS)} or an array of rows, got {method!r}.")
    if n_landmarks >= len(X):
        return np.arange(len(X))
    if method == "cholesky" and not kernel.positive_definite:
        raise ValueError(
            f'landmarks="cholesky" needs a positive definite kernel, which {kernel!r} is not. Use "random".'
        )
    return np.sort(METHODS[method](X, n_landmarks, kernel, rng))


def at_random(X: np.ndarray, n_landmarks: int, kernel: Kernel, rng: np.random.Generator) -> np.ndarray:
    """Uniformly, without replacement."""
    return rng.choice(len(X), n_landmarks, replace=False)


def by_entropy(X: np.ndarray, n_landmarks: int, kernel: Kernel, rng: np.random.Generator) -> np.ndarray:
    """By swaps that raise the quadratic Rényi entropy, −log(ΣK / m²), of a random start.

    Each candidate replaces the landmark whose exit lowers ΣK most, if any does. The row sums of K
    are kept up to date, so that a trial costs O(m).
    """
    order = rng.permutation(len(X))
    chosen, candidates = order[:n_landmarks], order[n_landmarks : (1 + _SWAPS_PER_LANDMARK) * n_landmarks]
    K = kernel(X[chosen]).astype(np.float64)
    sums = K.sum(axis=1)
    for first in range(0, len(candidates), _SWAP_BLOCK):
        block = candidates[first : first + _SWAP_BLOCK]
        to_chosen, within = kernel(X[block], X[chosen]).astype(np.float64), kernel(X[block])
        for i, row in enumerate(to_chosen):
            change = 2 * (row.sum() - row) + within[i, i] - (2 * sums - K.diagonal())
            j = change.argmin()
            if change[j] < 0:
                to_chosen[:, j] = within[i]
                sums += row - K[j]
                K[j], K[:, j] = row, row
                sums[j], chosen[j] = row.sum(), block[i]
    return chosen


def by_cholesky(X: np.ndarray, n_landmarks: int, kernel: Kernel, rng: np.random.Generator) -> np.ndarray:
    """By randomly pivoted Cholesky: each row is drawn in proportion to its unexplained variance.

    The factor has a row for each candidate, so candidates are a random subset whose size does not
    grow with the data. Stops early once the kernel's rank is used up.
    """
    pool = rng.choice(len(X), min(len(X), _CANDIDATES_PER_LANDMARK * n_landmarks), replace=False)
    rows = X[pool].astype(np.float64)
    fill, residual = kernel.against(rows), np.maximum(kernel.diag(rows), 0)
    negligible = 1e-12 * residual.max()
    factor, chosen = np.empty((n_landmarks, len(rows))), list[int]()
    for i in range(n_landmarks):
        residual[residual <= negligible] = 0
        if not residual.any():
            break
        pivot = rng.choice(len(rows), p=residual / residual.sum())
        fill(rows[pivot : pivot + 1], factor[i : i + 1])
        factor[i] -= factor[:i, pivot] @ factor[:i]
        factor[i] /= np.sqrt(residual[pivot])
        residual -= factor[i] ** 2
        residual[pivot] = 0
        chosen.append(pivot)
    return pool[chosen or [0]]


METHODS: dict[str, Callable[[np.ndarray, int, Kernel, np.random.Generator], np.ndarray]] = {
    "random": at_random,
    "entropy": by_entropy,
    "cholesky": by_cholesky,
}
