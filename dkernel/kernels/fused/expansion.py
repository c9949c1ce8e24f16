"""A weighted sum of a kernel's columns, plus a linear part."""

import numpy as np

from dkernel.kernels.base import Fill, row_blocks
from dkernel.kernels.fused.dispatch import compiled, in_parts, readable


def expand(
    fill: Fill, X: np.ndarray, weights: np.ndarray, slopes: np.ndarray, bounds: np.ndarray | None = None
) -> np.ndarray:
    """Σⱼ weights[j] k(x, zⱼ) + slopesᵀx at each row x of `X`.

    Parameters
    ----------
    fill : Fill
        The kernel against the centres z.
    X : ndarray of shape (n_rows, n_features)
    weights : ndarray of shape (n_centres,)
        In the dtype of the centres, in which the kernel is evaluated.
    slopes : ndarray of shape (n_features,)
    bounds : ndarray of shape (2, n_features), optional
        The range that each feature is clipped to first.

    Returns
    -------
    ndarray of shape (n_rows,), float64
    """
    out = np.empty(len(X))
    if loop := compiled("expand", fill):
        X = readable(X)
        # The loop reads rows in the kernel's precision, which may be too little for the linear part.
        is_apart = X.itemsize > weights.itemsize and slopes.any()
        limits = np.repeat([[-np.inf], [np.inf]], len(slopes), axis=1) if bounds is None else bounds
        rest = [np.ascontiguousarray(values, np.float64) for values in (slopes * (not is_apart), limits)]
        in_parts(lambda rows: loop(X[rows], weights, *rest, out[rows]), len(X), len(weights) * len(slopes))
        return out + (X if bounds is None else X.clip(*bounds)) @ slopes if is_apart else out
    for rows in row_blocks(len(X), len(weights), weights.itemsize):
        inputs = X[rows] if bounds is None else X[rows].clip(*bounds)
        block = np.empty((len(inputs), len(weights)), weights.dtype, order="F")
        fill(inputs.astype(weights.dtype, copy=False), block)
        out[rows] = block @ weights + inputs @ slopes
    return out
