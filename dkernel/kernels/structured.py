"""Equivalent kernels: prior knowledge about a function, built into another kernel."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dkernel.kernels.base import Fill, Kernel

_DIAGONAL_BLOCK = 64

Terms = list[tuple[float, np.ndarray]]


@dataclass(eq=False)
class _Equivalent(Kernel):
    """Σᵢⱼ aᵢ bⱼ kernel(Aᵢx, Bⱼy), for some numbers a, b and maps A, B."""

    kernel: Kernel

    @abstractmethod
    def _terms(self, X: np.ndarray) -> Terms:
        """Each aᵢ with Aᵢ applied to the rows."""

    def _fixed_terms(self, Z: np.ndarray) -> Terms:
        return self._terms(Z)

    def against(self, Z: np.ndarray) -> Fill:
        if not isinstance(self.kernel, Kernel):
            raise ValueError(f"{type(self).__name__} wraps another kernel, such as RBF(); got {self.kernel!r}.")
        fills = [(factor, self.kernel.against(rows)) for factor, rows in self._fixed_terms(Z)]

        def fill(X: np.ndarray, out: np.ndarray) -> None:
            terms = [(a * b, inner, rows) for a, rows in self._terms(X) for b, inner in fills]
            spare = np.empty_like(out) if len(terms) > 1 else out
            for i, (factor, inner, rows) in enumerate(terms):
                inner(rows, term := spare if i else out)
                if factor != 1:
                    term *= factor
                if i:
                    out += term

        return fill

    def _diagonal(self, X: np.ndarray) -> np.ndarray:
        starts = range(0, max(len(X), 1), _DIAGONAL_BLOCK)
        return np.concatenate([self(X[start : start + _DIAGONAL_BLOCK]).diagonal() for start in starts])


class _Symmetric(_Equivalent):
    _sign: ClassVar[float]

    def _terms(self, X: np.ndarray) -> Terms:
        return [(0.5, X), (0.5 * self._sign, -X)]

    def _fixed_terms(self, Z: np.ndarray) -> Terms:
        # Two of the four terms repeat the others, since k(−x, −y) = k(x, y) for every kernel here.
        return [(1.0, Z)]


class Even(_Symmetric):
    """k(x, y) = (kernel(x, y) + kernel(−x, y)) / 2, whose models have f(−x) = f(x)."""

    _sign = 1.0


class Odd(_Symmetric):
    """k(x, y) = (kernel(x, y) − kernel(−x, y)) / 2, whose models have f(−x) = −f(x) but for the intercept."""

    _sign = -1.0


@dataclass(eq=False)
class Subset(_Equivalent):
    """`kernel` on the features at these positions alone: the nonlinear part of a partially linear model."""

    features: Sequence[int]

    def _terms(self, X: np.ndarray) -> Terms:
        try:
            return [(1.0, X[:, list(self.features)])]
        except (IndexError, TypeError):
            raise ValueError(
                f"features must be positions among the {X.shape[1]} of X, got {self.features!r}."
            ) from None


@dataclass(eq=False)
class Autoregressive(_Equivalent):
    """The kernel of f(xₜ) − Σₖ ρₖ f(xₜ₋ₖ), for a model whose residuals are AR(q).

    A row is xₜ, xₜ₋₁, …, xₜ₋q side by side, and its target is yₜ − Σₖ ρₖ yₜ₋ₖ.
    """

    rho: Sequence[float]

    def _terms(self, X: np.ndarray) -> Terms:
        taps = np.append(1, np.negative(self.rho)).tolist()
        if X.shape[1] % len(taps):
            raise ValueError(f"With rho={self.rho!r} a row is {len(taps)} equal blocks; got {X.shape[1]} features.")
        return list(zip(taps, np.hsplit(X, len(taps)), strict=True))
