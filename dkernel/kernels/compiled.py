"""Distances that no matrix product gives. The innermost loops run along contiguous memory."""

import numpy as np
from numba import njit


@njit(cache=True, nogil=True)
def manhattan(rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """out[i, j] = Σₖ |rows[i, k] − columns[k, j]|."""
    for i in range(rows.shape[0]):
        total = out[i]
        total[:] = 0
        for k in range(rows.shape[1]):
            x, y = rows[i, k], columns[k]
            for j in range(len(y)):
                total[j] += abs(x - y[j])


@njit(cache=True, nogil=True, error_model="numpy")
def chi_squared(rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """out[i, j] = Σₖ (x − y)² / (x + y) for x = rows[i, k] and y = columns[k, j], with 0 / 0 = 0."""
    for i in range(rows.shape[0]):
        total = out[i]
        total[:] = 0
        for k in range(rows.shape[1]):
            x, y = rows[i, k], columns[k]
            for j in range(len(y)):
                both = x + y[j]
                total[j] += (x - y[j]) ** 2 / both if both > 0 else 0
