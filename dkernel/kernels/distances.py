"""Blocks of scaled distances to a fixed set of rows Z."""

import numpy as np

from dkernel.kernels.base import Fill


def expanded_squares(Z: np.ndarray, scale: np.ndarray, factor: float, offset: float = 0) -> tuple[Fill, float]:
    """`offset` + `factor` · ‖x − z‖² from one matrix product, and the size of its rounding error near Z.

    With rows [x, ‖x‖², 1] and [−2z, 1, ‖z‖²] the product is the whole expansion, so no pass over
    the block adds the norms. Centring first keeps the norms, and so the cancellation, small.
    """
    centre = Z.mean(axis=0)
    scaled = (Z - centre) * scale
    norms = np.einsum("ij,ij->i", scaled, scaled)
    right = (factor * np.column_stack([-2 * scaled, np.ones_like(norms), norms])).T
    right[-1] += offset

    def fill(X: np.ndarray, out: np.ndarray) -> None:
        left = np.empty_like(X, shape=(len(X), X.shape[1] + 2))
        inputs = np.subtract(X, centre, out=left[:, :-2])
        inputs *= scale
        np.einsum("ij,ij->i", inputs, inputs, out=left[:, -2])
        left[:, -1] = 1
        np.matmul(left, right, out=out)

    return fill, float(4 * np.finfo(Z.dtype).eps * norms.max())


def squared_euclidean(Z: np.ndarray, scale: np.ndarray) -> Fill:
    """‖x − z‖², with the pairs that cancellation would spoil computed directly."""
    expand, rounding = expanded_squares(Z, scale, 1.0)
    doubtful = rounding / np.sqrt(np.finfo(Z.dtype).eps)

    def fill(X: np.ndarray, out: np.ndarray) -> None:
        expand(X, out)
        rows, columns = np.nonzero(out <= doubtful)
        out[rows, columns] = np.square((X[rows] - Z[columns]) * scale).sum(axis=1)

    return fill


def coordinatewise(name: str, Z: np.ndarray, scale: np.ndarray) -> Fill:
    """The distance that the compiled loop called `name` sums over features."""
    from dkernel.kernels import compiled  # Only these kernels pay for importing numba.

    loop, fixed = getattr(compiled, name), np.ascontiguousarray(Z * scale)
    fixed_by_feature = np.ascontiguousarray(fixed.T)

    def fill(X: np.ndarray, out: np.ndarray) -> None:
        if out.flags.c_contiguous:
            loop(np.ascontiguousarray(X * scale), fixed_by_feature, out)
        else:
            loop(fixed, np.ascontiguousarray((X * scale).T), out.T)

    return fill
