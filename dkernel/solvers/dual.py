"""The exact LS-SVM, in the dual.

With F the unpenalised columns (the constant, and any linear part) and W the rows' weights,

    (K + W⁻¹/C) α + F β = y,    Fᵀ α = 0,    f(x) = Σᵢ αᵢ k(x, xᵢ) + βᵀ F(x).

Rows are scaled by √W here, after which every weight is one and C only shifts the diagonal.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.linalg import lapack

from dkernel.solvers.lanczos import shifted_solves

# A factorisation for one C takes about as long as n_rows / 50 Lanczos steps.
_ROWS_PER_STEP = 50
_FEWEST_ROWS_TO_ITERATE, _FEWEST_CS_TO_ITERATE = 500, 3
_ACCEPTED_RESIDUAL = 1e-8


@dataclass(frozen=True)
class Dual:
    """The system above, for any C and any subset of its rows."""

    K: np.ndarray
    y: np.ndarray
    free: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, K: np.ndarray, y: np.ndarray, free: np.ndarray, weights: np.ndarray | None) -> Self:
        """The system of a C-ordered kernel matrix, which it takes over, and of weights above zero."""
        scale = np.ones(len(y)) if weights is None else np.sqrt(weights)
        if weights is not None:
            K *= scale
            K *= scale[:, None]
        return cls(K, y * scale, free * scale[:, None], scale)

    def solve(self, C: float) -> tuple[np.ndarray, np.ndarray]:
        """α and β, with no second matrix. K is used up."""
        alpha, beta = _solve(self.K, self.y, self.free, C)
        return alpha * self.scale, beta

    def path(self, Cs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """α and β for each C."""
        found = self._iterate(np.ones((1, len(self.y)), bool), Cs)
        fits = [
            found[i][0][:2] if i in found else _solve(self.K.copy(), self.y, self.free, C) for i, C in enumerate(Cs)
        ]
        return [(alpha * self.scale, beta) for alpha, beta in fits]

    def fold_errors(self, edges: np.ndarray, Cs: np.ndarray, *, forward: bool) -> np.ndarray:
        """Weighted mean squared errors on the held-out blocks, of shape (n_folds, n_Cs).

        Lanczos serves all folds and the values of C that converge soon. Each other C is factorised.
        """
        blocks, rows = [slice(*pair) for pair in pairwise(edges)][forward:], np.arange(len(self.y))
        masks = np.array([(rows < block.start) | ((rows >= block.stop) & (not forward)) for block in blocks])
        found, errors = self._iterate(masks, Cs), np.empty((len(blocks), len(Cs)))
        for i, C in enumerate(Cs):
            if i in found:
                residuals = [residual[block] for (_, _, residual), block in zip(found[i], blocks, strict=True)]
            else:
                residuals = [] if forward else self._by_inverse(blocks, C)
                residuals = residuals or [self._by_refit(*fold, C) for fold in zip(masks, blocks, strict=True)]
            errors[:, i] = [residual @ residual for residual in residuals]
        return errors / [[self.scale[block] @ self.scale[block]] for block in blocks]

    def _iterate(self, masks: np.ndarray, Cs: np.ndarray) -> dict[int, list[tuple[np.ndarray, ...]]]:
        """For the position of each C that Lanczos solves: α, β and y − f for each subset."""
        n = len(self.y)
        if n < _FEWEST_ROWS_TO_ITERATE or len(Cs) < _FEWEST_CS_TO_ITERATE:
            return {}
        spans, inverses = zip(*(_span(self.free * mask[:, None]) for mask in masks), strict=True)
        most = max(n // max(len(masks), 8), 1)  # The bases then take no more memory than K.
        with np.errstate(all="ignore"):
            alphas = shifted_solves(self.K, self.y, masks, np.stack(spans), 1 / Cs, 20 + n // _ROWS_PER_STEP, most)
            rest = self.y - (alphas.reshape(-1, n) @ self.K).reshape(alphas.shape)
            betas = rest @ np.stack(spans).transpose(0, 2, 1) @ np.stack(inverses).transpose(0, 2, 1)
            rest -= betas @ self.free.T
            defects = np.linalg.norm((rest - alphas / Cs[:, None]) * masks[:, None], axis=2).max(axis=0)
        solved = np.flatnonzero(defects <= _ACCEPTED_RESIDUAL * np.linalg.norm(self.y)).tolist()
        return {i: list(zip(alphas[:, i], betas[:, i], rest[:, i], strict=True)) for i in solved}

    def _by_inverse(self, blocks: list[slice], C: float) -> list[np.ndarray]:
        """A block's held-out errors are H[block, block]⁻¹ α[block], where α = Hy. Empty if that may fail."""
        if self.free.shape[1] > 1:  # A linear column may be zero outside one block, which leaves H singular there.
            return []
        system = self.K.copy().T
        np.einsum("ii->i", system)[:] += 1 / C
        factor, info = lapack.dpotrf(system, lower=True, overwrite_a=True)
        if info:
            return []
        root = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        span, white = _span(root @ self.free)[0], root @ self.y
        alpha, across = root.T @ (white - span.T @ (span @ white)), span @ root
        parts = ((root[block.start :, block], across[:, block], alpha[block]) for block in blocks)
        return [np.linalg.solve(tall.T @ tall - flat.T @ flat, part) for tall, flat, part in parts]

    def _by_refit(self, mask: np.ndarray, block: slice, C: float) -> np.ndarray:
        alpha, beta = _solve(self.K[np.ix_(mask, mask)], self.y[mask], self.free[mask], C)
        return self.y[block] - self.K[block][:, mask] @ alpha - self.free[block] @ beta


def _solve(K: np.ndarray, y: np.ndarray, free: np.ndarray, C: float) -> tuple[np.ndarray, np.ndarray]:
    """Overwrites `K`."""
    span, inverse = _span(free)
    system, diagonal, columns = K.T, K.diagonal() + 1 / C, np.column_stack([y, span.T])
    np.fill_diagonal(system, diagonal)
    _, solved, info = lapack.dposv(system, columns, lower=True, overwrite_a=True)
    if info:  # Indefinite, by the kernel's nature or by rounding. The upper triangle is still whole.
        np.fill_diagonal(system, diagonal + len(y) * np.finfo(float).eps * abs(diagonal).max())
        *_, solved, info = lapack.dsysv(system, columns, lwork=64 * len(y), lower=False, overwrite_a=True)
    if info:
        raise ValueError(f"K + I/C is singular at C={C:g}. Lower C, or use a positive definite kernel.")
    weights = np.linalg.lstsq(span @ solved[:, 1:], span @ solved[:, 0])[0] if len(span) else np.zeros(0)
    return solved[:, 0] - solved[:, 1:] @ weights, inverse @ weights


def _span(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows that span the columns of `free`, padded with zeros, and B with free @ B = rowsᵀ."""
    norms = np.linalg.norm(free, axis=0)
    norms[norms == 0] = 1
    left, values, right = np.linalg.svd(free / norms, full_matrices=False)
    kept = values > 1e-10
    return (left * kept).T, right.T * (kept / np.where(kept, values, 1)) / norms[:, None]
