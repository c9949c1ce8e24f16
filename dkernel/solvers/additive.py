"""An additive Fixed-Size model: a sum of kernel terms, each with its own inputs and landmarks."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack, solve_triangular

from dkernel.kernels.base import Kernel, row_blocks
from dkernel.solvers.nystroem import Expansion

_JITTER = 1e-5  # Whitening then magnifies float32's rounding by at most 300.
_INTERCEPT = 3.0  # Its column is large, so that the penalty all but spares it.


@dataclass(frozen=True)
class Term:
    """One kernel's columns, whitened so that a plain ridge penalty on their coefficients is the kernel's norm."""

    kernel: Kernel
    landmarks: np.ndarray
    whitening: np.ndarray

    @classmethod
    def build(cls, kernel: Kernel, candidates: np.ndarray, count: int, amplitude: float) -> Self:
        """A term on at most `count` of `candidates`, chosen by pivoted Cholesky: each the least like those before."""
        K = kernel(candidates.astype(np.float64))
        K[np.diag_indices_from(K)] += _JITTER
        factor, pivots, rank, _ = lapack.dpstrf(K, tol=3 * _JITTER, lower=True)
        count = min(count, rank)
        inverse = solve_triangular(factor[:count, :count], np.eye(count), lower=True)
        return cls(kernel, candidates[pivots[:count] - 1].astype(np.float32), (amplitude * inverse).astype(np.float32))

    def expansion(self, coefficients: np.ndarray) -> Expansion:
        """The function that these coefficients of the columns describe."""
        return Expansion(
            self.kernel, self.landmarks, coefficients @ self.whitening, np.zeros(self.landmarks.shape[1]), 0.0
        )


@dataclass(frozen=True)
class TermInputs:
    """A term's inputs `X`, and the `gate` that multiplies it in each row. It is not evaluated where that is zero."""

    X: np.ndarray
    gate: np.ndarray


@dataclass(frozen=True)
class AdditiveModel:
    """f = intercept + Σ gate · expansion(X), over the terms."""

    expansions: list[Expansion]
    intercept: float

    def __call__(self, inputs: Sequence[TermInputs], rows: np.ndarray) -> np.ndarray:
        """f at these rows of the inputs."""
        values = np.full(len(rows), self.intercept)
        for expansion, given in zip(self.expansions, inputs, strict=True):
            active = np.flatnonzero(given.gate[rows])
            values[active] += given.gate[rows[active]] * expansion(given.X[rows[active]])
        return values


def additive_gram(
    terms: Sequence[Term], inputs: Sequence[TermInputs], rows: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Dᵀ diag(weights) D over `rows`, where D is the terms' columns, the intercept's and the target `y`."""
    edges = _edges(terms)
    width = edges[-1] + 2
    fills = [term.kernel.against(term.landmarks) for term in terms]
    total = np.zeros((width, width))
    for block in row_blocks(len(rows), width // 4, 4):
        chosen = rows[block]
        columns = np.zeros((len(chosen), width), np.float32)
        for term, given, fill, start, stop in zip(terms, inputs, fills, edges, edges[1:], strict=False):
            active = np.flatnonzero(given.gate[chosen])
            raw = np.empty((len(active), stop - start), np.float32, order="F")
            fill(given.X[chosen[active]], raw)
            columns[active, start:stop] = raw @ term.whitening.T * given.gate[chosen[active], None]
        columns[:, -2] = _INTERCEPT
        columns[:, -1] = y[chosen]
        columns *= np.sqrt(weights[chosen, None], dtype=np.float32)
        total += columns.T @ columns
    return total


def solve_additive(gram: np.ndarray, C: float) -> np.ndarray:
    """The coefficients that minimise the squared errors behind `gram`, plus their squared norm over `C`."""
    system = gram[:-1, :-1].copy()
    # The first part covers the rounding of the float32 products.
    system[np.diag_indices_from(system)] += 1e-6 * system.diagonal() + 1 / C
    return cho_solve(cho_factor(system.T, lower=True, overwrite_a=True, check_finite=False), gram[:-1, -1])


def additive_model(terms: Sequence[Term], coefficients: np.ndarray) -> AdditiveModel:
    """The function that `solve_additive` has found."""
    parts = np.split(coefficients, _edges(terms)[1:])
    expansions = [term.expansion(part) for term, part in zip(terms, parts, strict=False)]
    return AdditiveModel(expansions, float(_INTERCEPT * coefficients[-1]))


def _edges(terms: Sequence[Term]) -> np.ndarray:
    return np.cumsum([0, *(len(term.landmarks) for term in terms)])
