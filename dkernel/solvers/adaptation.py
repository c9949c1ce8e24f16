"""Online adaptation of a fitted kernel expansion: Weights Varying and Gaussian Process Kernel.

The adapted model is f(x) + δᵀψ(x). Weights Varying moves the model's own coefficients, so ψ is its
kernels, its linear features and 1. Gaussian Process Kernel adds a constant and the product zⱼᵀx for
each of the m support vectors. Those 2m columns are folded into 1 + n_features that have the same
inner products, which is all that the updates depend on.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import blas, solve, solve_triangular

from dkernel.solvers.nystroem import Expansion

METHODS = ("wv", "gpk")
UPDATES = ("rls", "nlms", "fixed")


@dataclass(frozen=True)
class Directions:
    """The columns ψ(x): the kernels, then ``x @ root``, then `constant`."""

    base: Expansion
    root: np.ndarray
    constant: float

    @classmethod
    def of(cls, base: Expansion, method: str) -> Self:
        """The directions in which one of `METHODS` moves `base`."""
        root = np.eye(len(base.slopes))[:, base.slopes != 0]
        if method == "wv":
            return cls(base, root, 1.0)
        _, factor = np.linalg.qr(np.vstack([root.T, base.centres]))
        return cls(base, factor.T, float(np.sqrt(1 + len(base.centres))))

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.base.centres) + self.root.shape[1] + 1

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """ψ at each row, of shape (n_rows, size)."""
        X = X.astype(np.float64, copy=False)
        return np.column_stack([self.base.kernel(X, self.base.centres), X @ self.root, np.full(len(X), self.constant)])

    def mean_square(self, X: np.ndarray) -> float:
        """The mean of ‖ψ‖² over up to about a thousand of these rows: the unit of a step."""
        return float(np.square(self(X[:: 1 + len(X) // 1000])).sum(axis=1).mean())

    def moved(self, shift: np.ndarray) -> Expansion:
        """f + shiftᵀψ."""
        base, m = self.base, len(self.base.centres)
        return replace(
            base,
            weights=base.weights + shift[:m],
            slopes=base.slopes + self.root @ shift[m:-1],
            intercept=base.intercept + self.constant * float(shift[-1]),
        )


@dataclass(frozen=True)
class Rule:
    """How δ follows the error e of each forecast.

    ``"fixed"`` adds e·ψ·step / unit. ``"nlms"`` adds e·ψ·step / ‖ψ‖², which at a step of 1 is Newton's
    with the pseudo-inverse of the row's Hessian. ``"rls"`` is recursive least squares from the
    covariance P₀ = I·step / unit. It forgets by δ ← φδ and P ← φ²P + (1 − φ²)P₀: the usual division
    of P would blow up the directions that the rows do not excite, and kernels have many.
    """

    update: str
    step: float
    forgetting: float
    unit: float

    def start(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """δ and P before any row. P is empty unless the rule uses it, and only its lower triangle is kept."""
        return np.zeros(size), np.eye(size * (self.update == "rls"), order="F") * (self.step / self.unit)

    def advance(self, shift: np.ndarray, P: np.ndarray, columns: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """Update δ and a Fortran-ordered P in place, row by row. Returns δᵀψ as it stood before each row."""
        before = np.empty(len(columns))
        for i, column in enumerate(columns):
            before[i] = shift @ column
            error = residuals[i] - before[i]
            if self.update != "rls":
                shift += self._rates(column @ column) * error * column
                continue
            gain = blas.dsymv(1.0, P, column, lower=True)
            variance = 1 + column @ gain
            shift += gain * (error / variance)
            shift *= self.forgetting
            blas.dsyr(-1 / variance, gain, a=P, lower=True, overwrite_a=True)
            P *= self.forgetting**2
            np.einsum("ii->i", P)[:] += (1 - self.forgetting**2) * self.step / self.unit
        return before

    def weights(self, products: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """c such that δ = Ψᵀc after these rows from the start, given ΨΨᵀ. One solve replaces the loop."""
        if self.update != "rls":
            rates = self._rates(products.diagonal())
            return rates * solve_triangular(
                products * rates, residuals, lower=True, unit_diagonal=True, check_finite=False
            )
        # The recursion is the Kalman filter of a δ whose correlation over k rows is φᵏ.
        age, prior = np.arange(len(residuals)), self.step / self.unit
        decay = self.forgetting ** np.arange(len(age) + 1.0)
        covariance = prior * products * decay[abs(age[:, None] - age)] + np.eye(len(age))
        return prior * decay[:0:-1] * solve(covariance, residuals, assume_a="pos", check_finite=False)

    def _rates(self, squares: np.ndarray) -> np.ndarray:
        return self.step / (squares if self.update == "nlms" else np.full_like(squares, self.unit))
