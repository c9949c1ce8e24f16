"""A model of the size of errors: log E[size] = βᵀx + b."""

import numpy as np


def fit_log_linear(inputs: np.ndarray, sizes: np.ndarray, penalty: float) -> np.ndarray:
    """Ridge-penalised gamma regression by Fisher scoring, whose matrix is the same at every step.

    Parameters
    ----------
    inputs : ndarray of shape (n_features, n_rows)
    sizes : ndarray of shape (n_rows,)
        At least zero, and of the order of 1.
    penalty : float

    Returns
    -------
    ndarray of shape (n_features + 1,)
        β, then b.
    """
    centre = inputs.mean(axis=1)
    centred, sizes = inputs - centre[:, None], sizes + np.float32(1e-3)
    inverse = np.linalg.inv(centred @ centred.T + penalty * np.eye(len(inputs)))
    slopes, level = np.zeros(len(inputs), np.float32), np.log(np.median(sizes))
    for _ in range(10):
        # Capped, so that one wild reading cannot set the size of all the rest.
        excess = np.minimum(sizes * np.exp(-level - slopes @ centred), 5)
        level += np.log(excess.mean())
        slopes += 0.8 * inverse @ (centred @ (excess / excess.mean()) - penalty * slopes)
    return np.append(slopes, level - slopes @ centre)
