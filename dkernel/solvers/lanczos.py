"""Solving (K + ridge·I) α = y for many ridges and many subsets of rows, from products with K alone.

A Krylov space does not change when a multiple of I is added to its matrix, so one Lanczos run
serves every ridge. The runs of all subsets advance together, in one matrix product a step.
"""

import numpy as np
from scipy.linalg import lapack

_TOLERANCE = 1e-10


def shifted_solves(
    K: np.ndarray, y: np.ndarray, masks: np.ndarray, excluded: np.ndarray, ridges: np.ndarray, patience: int, most: int
) -> np.ndarray:
    """Approximate solutions, of shape (n_subsets, n_ridges, n_rows). The caller checks their residuals.

    Parameters
    ----------
    K : ndarray of shape (n_rows, n_rows)
    y : ndarray of shape (n_rows,)
    masks : ndarray of bool, shape (n_subsets, n_rows)
        The rows of each subset; its α is zero elsewhere.
    excluded : ndarray of shape (n_subsets, p, n_rows)
        Orthonormal or zero vectors. The system is solved in their orthogonal complement.
    ridges : ndarray of shape (n_ridges,)
    patience, most : int
        Stop after `patience` steps in which no further ridge has converged, or `most` in all.
    """
    count, p = excluded.shape[:2]
    basis = np.empty((count, p + most, len(y)))
    basis[:, :p] = excluded
    diagonal, off = np.zeros((2, most + 1, count))

    def orthogonalised(vectors: np.ndarray, size: int) -> np.ndarray:
        known = basis[:, :size]
        return vectors - ((known @ vectors[:, :, None]).transpose(0, 2, 1) @ known)[:, 0]

    vectors = orthogonalised(orthogonalised(y * masks, p), p)
    off[0] = np.linalg.norm(vectors, axis=1)
    # The pivots of T + ridge·I = LDLᵀ give each relative residual without forming the solution.
    pivots, residuals = np.full((count, len(ridges)), np.inf), np.ones((count, len(ridges)))
    steps = n_converged = last_gain = 0
    while steps < min(most, last_gain + patience) and n_converged < len(ridges):
        basis[:, p + steps] = latest = vectors / np.where(off[steps] > 0, off[steps], 1)[:, None]
        vectors = (latest @ K) * masks
        diagonal[steps] = np.einsum("ij,ij->i", vectors, latest)
        vectors -= diagonal[steps, :, None] * latest
        if steps:
            vectors -= off[steps, :, None] * basis[:, p + steps - 1]
        pivots = diagonal[steps, :, None] + ridges - off[steps, :, None] ** 2 / pivots
        steps += 1
        vectors = orthogonalised(vectors, p + steps)
        off[steps] = np.linalg.norm(vectors, axis=1)
        residuals *= off[steps, :, None] / abs(pivots)
        finished = (residuals < _TOLERANCE).all(axis=1)
        vectors[finished] = off[steps, finished] = 0
        if (now := int((residuals < _TOLERANCE).all(axis=0).sum())) > n_converged:
            n_converged, last_gain = now, steps

    weights = np.zeros((count, len(ridges), steps + 1))  # LAPACK wants two rows or more; the last is idle.
    for subset, ridge in np.ndindex(weights.shape[:2]):
        side, start = np.append(off[1:steps, subset], 0), np.append(off[0, subset], np.zeros(steps))
        weights[subset, ridge] = lapack.dgtsv(side, diagonal[: steps + 1, subset] + ridges[ridge], side, start)[3]
    return weights[:, :, :-1] @ basis[:, p : p + steps]
