"""Blocks of scaled distances to a fixed set of rows Z."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dkernel.kernels.base import Fill


@dataclass(frozen=True)
class Squares:
    """A `Fill` of an offset plus the scaled ‖x − z‖², from one matrix product.

    With rows [x, ‖x‖², 1] and columns [−2z, 1, ‖z‖²] the product is the whole expansion, so no pass over
    the block adds the norms. Centring first keeps the norms, and so the cancellation, small.

    Attributes
    ----------
    features : ndarray of shape (n_used,)
        Those whose scale is not zero.
    centre, scale : ndarray of shape (n_used,)
    right : ndarray of shape (n_used + 2, len(Z))
    rounding : float
        The size of the rounding error near Z.
    """

    features: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    right: np.ndarray
    rounding: float

    @classmethod
    def of(cls, Z: np.ndarray, scale: np.ndarray, offset: float = 0) -> Self:
        """Do the work that depends on `Z` alone."""
        features = np.flatnonzero(scale)
        scale, scaled = scale[features], Z.T[features]
        centre = scaled.sum(axis=1) / max(len(Z), 1)
        scaled = (scaled - centre[:, None]) * scale[:, None]
        norms = np.square(scaled).sum(axis=0)
        right = np.empty((len(features) + 2, len(Z)), Z.dtype)
        right[:-2], right[-2], right[-1] = -2 * scaled, 1, norms + offset
        return cls(features, centre, scale, right, float(4 * np.finfo(Z.dtype).eps * norms.max(initial=0)))

    def __call__(self, X: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
        """Write them, times `factor`, into `out`."""
        left = np.empty_like(X, shape=(len(X), len(self.right)))
        used = X if len(self.features) == X.shape[1] else X[:, self.features]
        inputs = np.subtract(used, self.centre, out=left[:, :-2])
        inputs *= self.scale
        np.einsum("ij,ij->i", inputs, inputs, out=left[:, -2])
        left[:, -1] = 1
        np.matmul(left, self.right if factor == 1 else factor * self.right, out=out)


@dataclass(frozen=True)
class Radial:
    """A `Fill` with a fused form: 1 / `squares` to a `power` of 1, 2, 4 or 8; or for a `power` of 0, exp(−squares)."""

    squares: Squares
    power: int

    def __call__(self, X: np.ndarray, out: np.ndarray) -> None:
        if not self.power:
            # NumPy's fastest exponential is exp2 in float64 and exp in float32.
            exp, unit = (np.exp2, math.log2(math.e)) if out.dtype == np.float64 else (np.exp, 1.0)
            self.squares(X, out, -unit)
            exp(out, out=out)
            return
        self.squares(X, out)
        np.divide(1, out, out=out)
        for _ in range(int(math.log2(self.power))):
            np.square(out, out=out)

    @property
    def is_accurate(self) -> bool:
        """Whether cancellation leaves the kernel half of its digits."""
        return bool(max(self.power, 1) * self.squares.rounding <= np.sqrt(np.finfo(self.squares.right.dtype).eps))


def squared_euclidean(Z: np.ndarray, scale: np.ndarray) -> Fill:
    """‖x − z‖², with the pairs that cancellation would spoil computed directly."""
    expand = Squares.of(Z, scale)
    doubtful = expand.rounding / np.sqrt(np.finfo(Z.dtype).eps)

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
