"""Kernels of a distance between x and y. Below, d = x − y and l is the lengthscale."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln, kve

from dkernel.kernels.base import Fill, Kernel, inverse_lengthscales
from dkernel.kernels.distances import Radial, Squares, coordinatewise, squared_euclidean


@dataclass(eq=False)
class _Distance(Kernel):
    lengthscale: ArrayLike = 1.0

    def _scale(self, Z: np.ndarray) -> np.ndarray:
        return inverse_lengthscales(self.lengthscale, Z)

    def _diagonal(self, X: np.ndarray) -> np.ndarray:
        return np.ones(len(X), X.dtype)


def _decay(distance: Fill, rate: float = 1.0) -> Fill:
    def fill(X: np.ndarray, out: np.ndarray) -> None:
        distance(X, out)
        out *= -rate
        np.exp(out, out=out)

    return fill


@dataclass(eq=False)
class RBF(_Distance):
    """k(x, y) = exp(−‖d‖₂² / 2l²). scikit-learn's ``gamma`` is 1 / 2l²."""

    def against(self, Z: np.ndarray) -> Fill:
        scale = self._scale(Z) / math.sqrt(2)
        radial = Radial(Squares.of(Z, scale), power=0)
        return radial if radial.is_accurate else _decay(squared_euclidean(Z, scale))


@dataclass(eq=False)
class RationalQuadratic(_Distance):
    """k(x, y) = (1 + ‖d‖₂² / 2αl²)^(−α): a mixture of RBFs of many widths, and the RBF itself as α grows.

    With ``alpha`` of 1, 2, 4 or 8 it needs no exponential, and is faster than `RBF`.
    """

    alpha: float = 4.0

    def against(self, Z: np.ndarray) -> Fill:
        if not 0 < self.alpha < np.inf:
            raise ValueError(f"alpha must be > 0 and finite, got {self.alpha!r}.")
        scale = self._scale(Z) / math.sqrt(2 * self.alpha)
        if self.alpha in (1, 2, 4, 8):
            radial = Radial(Squares.of(Z, scale, offset=1.0), int(self.alpha))
            if radial.is_accurate:
                return radial
        squares = squared_euclidean(Z, scale)

        def logarithm(X: np.ndarray, out: np.ndarray) -> None:
            squares(X, out)
            np.log1p(out, out=out)

        return _decay(logarithm, self.alpha)


@dataclass(eq=False)
class AbsoluteLaplacian(_Distance):
    """k(x, y) = exp(−‖d‖₁ / l)."""

    def against(self, Z: np.ndarray) -> Fill:
        return _decay(coordinatewise("manhattan", Z, self._scale(Z)))


@dataclass(eq=False)
class ChiSquared(_Distance):
    """k(x, y) = exp(−Σᵢ dᵢ² / (l (xᵢ + yᵢ))), for inputs >= 0."""

    def against(self, Z: np.ndarray) -> Fill:
        decay = _decay(coordinatewise("chi_squared", Z, self._scale(Z)))

        def fill(X: np.ndarray, out: np.ndarray) -> None:
            if (lowest := min(X.min(), Z.min())) < 0:
                raise ValueError(
                    f"ChiSquared needs inputs >= 0, got {lowest:g}. Scale them to 0..1 or use another kernel."
                )
            decay(X, out)

        return fill


@dataclass(eq=False)
class Laplacian(_Distance):
    """k(x, y) = exp(−‖d‖₂ / l)."""

    def against(self, Z: np.ndarray) -> Fill:
        return Matern(self.lengthscale, nu=0.5).against(Z)


@dataclass(eq=False)
class Matern(_Distance):
    """k(x, y) = 2¹⁻ᵛ rᵛ Kᵥ(r) / Γ(ν), with r = √(2ν) ‖d‖₂ / l and K the modified Bessel function.

    ``nu`` of 0.5, 1.5, 2.5 and infinity have closed forms, which are much faster.
    """

    nu: float = 1.5

    def against(self, Z: np.ndarray) -> Fill:
        if self.nu == np.inf:
            return RBF(self.lengthscale).against(Z)
        if not 0 < self.nu <= 30:
            raise ValueError(f"nu must be in (0, 30], or infinite for the RBF limit; got {self.nu!r}.")
        squares = squared_euclidean(Z, self._scale(Z) * math.sqrt(2 * self.nu))

        def fill(X: np.ndarray, out: np.ndarray) -> None:
            squares(X, out)
            r = np.sqrt(out, out=out)
            np.multiply(self._factor(r), np.exp(-r), out=out)

        return fill

    def _factor(self, r: np.ndarray) -> np.ndarray | float:
        """The kernel without its factor exp(−r)."""
        if self.nu == 0.5:
            return 1.0
        if self.nu == 1.5:
            return 1 + r
        if self.nu == 2.5:
            return 1 + r * (1 + r / 3)
        r = np.minimum(r, 1e4, dtype=np.float64)
        with np.errstate(invalid="ignore"):
            factor = 2 * np.exp(-gammaln(self.nu)) * (r / 2) ** self.nu * kve(self.nu, r)
        return np.where(np.isfinite(factor), factor, 1.0)  # Kᵥ overflows as r → 0, where the limit is 1.


@dataclass(eq=False)
class Periodic(_Distance):
    """k(x, y) = exp(−2 sin²(π ‖d‖₂ / period) / l²).

    That form is positive definite for one feature only. With a list of lengthscales, one for each
    feature, the kernel is the product of the one-feature kernels, which always is.
    """

    period: float = 1.0

    @property
    def positive_definite(self) -> bool:
        return np.ndim(self.lengthscale) > 0

    def against(self, Z: np.ndarray) -> Fill:
        if not self.period > 0:
            raise ValueError(f"period must be > 0, got {self.period!r}.")
        scale, frequency = self._scale(Z), math.pi / float(self.period)
        if np.ndim(self.lengthscale) or Z.shape[1] == 1:
            # On the unit circle a chord's square is 4 sin²(half the angle), so this is an RBF there.
            def circle(X: np.ndarray) -> np.ndarray:
                angle = 2 * frequency * X
                return np.hstack([np.cos(angle) * scale, np.sin(angle) * scale])

            on_circle = RBF().against(circle(Z))
            return lambda X, out: on_circle(circle(X), out)

        squares = squared_euclidean(Z, np.full_like(scale, frequency))

        def squared_sine(X: np.ndarray, out: np.ndarray) -> None:
            squares(X, out)
            np.square(np.sin(np.sqrt(out, out=out), out=out), out=out)

        return _decay(squared_sine, 2 * float(scale[0]) ** 2)
