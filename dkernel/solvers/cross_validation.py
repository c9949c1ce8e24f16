"""Cross-validation of a Fixed-Size model from one Gram matrix for each block of rows."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from dkernel.solvers.nystroem import Basis, squared_errors, total_weight


def block_grams(
    basis: Basis, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, edges: np.ndarray
) -> list[np.ndarray]:
    """The Gram matrix of each block of rows ``edges[i]:edges[i + 1]``."""
    blocks = (slice(start, stop) for start, stop in pairwise(edges))
    return [basis.gram(X[rows], y[rows], None if weights is None else weights[rows]) for rows in blocks]


def fold_solutions(basis: Basis, grams: Sequence[np.ndarray], Cs: ArrayLike, *, forward: bool) -> dict[int, np.ndarray]:
    """For each held-out block, the coefficients for every C fitted without it.

    A fold trains on all the other blocks, or with `forward` on the earlier ones alone, in which
    case the first block is never held out.
    """
    if not forward:
        total = sum(grams[1:], grams[0])
        return {block: basis.solve(total - gram, Cs) for block, gram in enumerate(grams)}
    solutions, earlier = {}, np.zeros_like(grams[0])
    for block in range(1, len(grams)):
        earlier += grams[block - 1]
        solutions[block] = basis.solve(earlier, Cs)
    return solutions


def fold_errors(grams: Sequence[np.ndarray], solutions: dict[int, np.ndarray]) -> np.ndarray:
    """Weighted mean squared errors on the held-out blocks, of shape (n_folds, n_Cs)."""
    return np.array([squared_errors(grams[i], fit) / total_weight(grams[i]) for i, fit in solutions.items()])
