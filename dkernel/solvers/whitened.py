"""A Fixed-Size basis for fits that a Gram matrix of raw kernel columns cannot resolve.

That matrix squares the condition of the landmarks' kernel matrix, which shows where the noise is
tiny and C is large, as in system identification. Whitening each block before its product avoids
that, for twice the arithmetic.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import blas, block_diag, solve_triangular

from dkernel.kernels.base import row_blocks
from dkernel.solvers.nystroem import Basis, Expansion, total_weight

# How far the weakest penalty must stand above the Gram matrix's rounding for no check to be needed.
_CLEAR = 1e5


@dataclass(frozen=True)
class Whitened(Basis):
    """The columns of `raw`, with the landmarks' times its root⁻ᵀ and the linear ones times `mixing`."""

    raw: Basis
    mixing: np.ndarray

    @classmethod
    def of(cls, raw: Basis, gram: np.ndarray) -> Self:
        """Whiten a float64 basis, and by its `gram` any linear part that has no penalty."""
        m, mixing = len(raw.landmarks), np.eye(len(raw.linear))
        if len(raw.root) == m and len(raw.linear):
            norms = np.sqrt(np.maximum(gram.diagonal()[m:-2], 1e-300))
            values, vectors = np.linalg.eigh(gram[m:-2, m:-2] / norms / norms[:, None])
            kept = values > 1e-13 * values[-1]
            mixing = vectors / norms[:, None] * (kept / np.sqrt(np.where(kept, values, 1)))
        root = np.asfortranarray(block_diag(np.eye(m), raw.root[m:, m:]))
        return cls(**vars(replace(raw, root=root)), raw=raw, mixing=mixing)

    def gram(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        m, width = len(self.landmarks), self.size + 1
        fill, total = self.kernel.against(self.landmarks), np.zeros((width, width))
        root = np.asfortranarray(self.raw.root[:m, :m])
        for rows in row_blocks(len(X), width):
            inputs = X[rows].astype(np.float64, copy=False)
            block = np.empty((len(inputs), width), order="F")
            fill(inputs, block[:, :m])
            block[:, :m] = blas.dtrsm(1.0, root, block[:, :m] - self.centre[:m], side=1, lower=True, trans_a=True)
            block[:, m:-2] = (inputs[:, self.linear] - self.centre[m:]) @ self.mixing
            block[:, -2], block[:, -1] = 1, y[rows] - self.level
            if weights is not None:
                block *= np.sqrt(weights[rows, None])
            total += block.T @ block
        return total

    def solve(self, gram: np.ndarray, Cs: ArrayLike) -> np.ndarray:
        return replace(self.raw, root=self.root).solve(gram, Cs)

    def expansion(self, coefficients: np.ndarray) -> Expansion:
        m = len(self.landmarks)
        weights = solve_triangular(self.raw.root[:m, :m], coefficients[:m], lower=True, trans="T")
        return self.raw.expansion(np.concatenate([weights, self.mixing @ coefficients[m:-1], coefficients[-1:]]))


def needs_whitening(basis: Basis, gram: np.ndarray, C: float) -> bool:
    """Whether rounding shows in the float64 fit at `C`."""
    if basis.landmarks.dtype != np.float64:
        return False
    m, rounding = len(basis.landmarks), np.finfo(float).eps * gram.diagonal()[:-2].max()
    pivots = basis.root.diagonal() ** 2
    if len(pivots) == basis.size - 1 and pivots.min() / C > _CLEAR * rounding:
        return False
    # A direction that the rows would use, but that lies wholly under the rounding, escapes `has_resolved`.
    penalty, evidence = pivots[:m] / C, total_weight(gram) * pivots[:m] ** 2 / m
    return bool(((evidence > penalty) & (evidence < rounding)).any()) or not basis.has_resolved(gram, C)
