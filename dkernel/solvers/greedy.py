"""Greedy choice of support vectors for the reduced LS-SVR (IRR).

The objective, Σᵢ wᵢ (yᵢ − f(xᵢ))² + (aᵀ K(Z, Z) a + linear_penalty · ‖β‖²) / C, is the squared residual
of one least-squares problem, in which a candidate's column is its kernel on every row followed by
its row of the Cholesky factor of K(Z, Z). Each pick is orthogonalised against the earlier ones, so
no inverse is updated and errors do not grow. A step costs one product with the kernel matrix.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, orth

from dkernel.kernels.base import Kernel, row_blocks

# A candidate with less than this share of its squared size left is spanned by the picks, up to rounding.
_SPANNED = 1e-12


@dataclass(frozen=True)
class Candidates:
    """The rows that may become support vectors.

    Attributes
    ----------
    rows : ndarray of shape (n_candidates, n_features)
    K : ndarray of shape (n_rows, n_candidates)
    symmetric : bool
        Whether the candidates are the training rows, so that a product reads half of K.
    """

    kernel: Kernel
    rows: np.ndarray
    K: np.ndarray
    symmetric: bool

    def products(self, vector: np.ndarray) -> np.ndarray:
        """Kᵀ vector."""
        return blas.dsymv(1.0, self.K.T, vector) if self.symmetric else vector @ self.K


def select_greedily(
    candidates: Candidates,
    y: np.ndarray,
    weights: np.ndarray,
    free: np.ndarray,
    free_penalties: np.ndarray,
    *,
    C: float,
    count: int,
    tol: float,
    n_forced: int = 0,
) -> tuple[list[int], float]:
    """The picks in their order, and the objective that they reach.

    `free` holds the columns that are always in the model, with a penalty for each. The first
    `n_forced` candidates are taken first. Picking stops at `count`, or when the best gain is under
    `tol` times the objective; there is always one pick.
    """
    K, scale, (n, p) = candidates.K, np.sqrt(weights), free.shape
    count = min(count, K.shape[1])
    start = np.vstack([free * scale[:, None], np.diag(np.sqrt(free_penalties / C))])
    start = orth(start / np.maximum(np.linalg.norm(start, axis=0), 1e-300), 1e-10).T if p else np.zeros((0, n))
    basis, size = np.zeros((len(start) + count, n + p + count)), len(start)
    basis[:size, : n + p] = start
    residual = np.concatenate([y * scale, np.zeros(p + count)])
    residual -= basis[:size].T @ (basis[:size] @ residual)

    diagonal = candidates.kernel.diag(candidates.rows)
    unexplained, factor = diagonal.copy(), np.zeros((count, K.shape[1]))
    squares = diagonal / C
    for rows in row_blocks(n, K.shape[1]):
        squares += weights[rows] @ np.square(K[rows])
    left = squares - np.square((start[:, :n] * scale) @ K).sum(axis=0)
    overlap, fill = candidates.products(residual[:n] * scale), candidates.kernel.against(candidates.rows)

    picks = list[int]()
    while (step := len(picks)) < count:
        usable = (left > _SPANNED * squares) & (unexplained > _SPANNED * diagonal)
        gains = np.where(usable, overlap**2 / np.where(usable, left, 1), -1)
        is_forced = usable[:n_forced].any()
        pick = int((usable if is_forced else gains).argmax())
        if not usable.any() or (picks and not is_forced and gains[pick] <= tol * (residual @ residual)):
            break
        fill(candidates.rows[pick : pick + 1], factor[step : step + 1])
        factor[step] = (factor[step] - factor[:step, pick] @ factor[:step]) / np.sqrt(unexplained[pick])
        unexplained -= factor[step] ** 2

        column = np.concatenate([K[:, pick] * scale, np.zeros(p), factor[:, pick] / np.sqrt(C)])
        for _ in range(2):
            column -= basis[:size].T @ (basis[:size] @ column)
        basis[size] = column = column / np.linalg.norm(column)
        along = candidates.products(column[:n] * scale) + column[n + p :] @ factor / np.sqrt(C)
        share = column @ residual
        residual -= share * column
        overlap -= share * along
        left -= along**2
        left[pick], size = 0, size + 1
        picks.append(pick)
    return picks or [0], float(residual @ residual)
