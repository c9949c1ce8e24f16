"""The Gram matrix of a design matrix that is never held whole."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dkernel.kernels.base import Fill, row_blocks
from dkernel.kernels.distances import Radial, Squares
from dkernel.kernels.fused.dispatch import compiled, in_parts, readable


@dataclass(frozen=True)
class DesignMatrix:
    """The columns D = [kernel columns, linear features, 1, y].

    Attributes
    ----------
    fill : Fill
        The kernel against its m centres.
    linear : ndarray of intp
        The features that enter as they are.
    centre : ndarray of shape (m + len(linear),)
        Subtracted from those columns. Blocks are evaluated in this array's dtype.
    explained : ndarray of shape (k, m), with k <= 32
        The first k kernel columns times this are subtracted from all m.
    """

    fill: Fill
    linear: np.ndarray
    centre: np.ndarray
    explained: np.ndarray

    @classmethod
    def without_kernel(cls, centre: np.ndarray) -> Self:
        """Every feature, less `centre`."""
        nothing = np.empty((0, 0), centre.dtype)
        return cls(Radial(Squares.of(nothing, centre[:0]), 1), np.arange(len(centre)), centre, nothing)

    def gram(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Dᵀ diag(weights) D in float64."""
        return self.grams(X, y, weights, None, 1)[0]

    def grams(
        self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, groups: np.ndarray | None, n_groups: int
    ) -> np.ndarray:
        """The `gram` of each group of rows, in one pass. `groups` has each row's, in ``range(n_groups)``."""
        loop, width = compiled("gram", self.fill), len(self.centre) + 2
        if loop is None:
            members = [slice(None)] if groups is None else (np.flatnonzero(groups == g) for g in range(n_groups))
            return np.array([self._gram_in_numpy(X[rows], y[rows], _part(weights, rows)) for rows in members])
        X = readable(X)

        def part(rows: slice) -> np.ndarray:
            vectors = _part(groups, rows, np.intp), _part(y, rows), _part(weights, rows)
            totals = np.zeros((n_groups, width, width))
            loop(X[rows], *vectors, self.linear, self.centre, self.explained, totals)
            return totals

        first, *others = in_parts(part, len(y), width**2 // 2)
        totals = sum(others, first)
        if np.geterr()["over"] == "raise" and not np.isfinite(np.einsum("gii->", totals)):  # As the twin would.
            raise FloatingPointError("overflow encountered in a Gram matrix")
        return totals

    def _gram_in_numpy(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        (k, m), dtype, width = self.explained.shape, self.centre.dtype, len(self.centre) + 2
        blocks = list(row_blocks(len(X), width, dtype.itemsize))
        buffer = np.empty(width * max((rows.stop - rows.start for rows in blocks), default=0), dtype)
        total, product, spare = np.zeros((width, width)), np.empty((width, width), dtype), np.empty_like(buffer)
        removed = np.column_stack([self.explained.T, self.centre[:m]])
        for rows in blocks:
            inputs = X[rows].astype(dtype, copy=False)
            block = buffer[: width * len(inputs)].reshape(width, -1)
            if m:
                self.fill(inputs, block[:m].T)
            if k:
                leading = np.vstack([block[:k], np.ones((1, len(inputs)), dtype)])
                block[:m] -= np.matmul(removed, leading, out=spare[: m * len(inputs)].reshape(m, -1))
            else:
                block[:m] -= self.centre[:m, None]
            np.subtract(inputs.T[self.linear], self.centre[m:, None], out=block[m:-2])
            block[-2], block[-1] = 1, y[rows]
            if weights is not None:
                block *= np.sqrt(weights[rows], dtype=dtype)
            total += np.matmul(block, block.T, out=product)  # NumPy calls SYRK for this form.
        return total


def _part(values: np.ndarray | None, rows: slice | np.ndarray, dtype: type = np.float64) -> np.ndarray | None:
    if values is None:
        return None
    part: np.ndarray = np.ascontiguousarray(values[rows], dtype)
    return part if part.flags.aligned else part.copy()
