"""A regression with AR(q) residuals, rewritten as a plain one on the equivalent kernel.

With yₜ = g(zₜ) + eₜ and eₜ = Σₖ ρₖ eₜ₋ₖ + rₜ, the filtered target yₜ − Σₖ ρₖ yₜ₋ₖ is the filtered g plus
the white rₜ. Any estimator can fit that, in the dual or in the primal.
"""

from collections.abc import Sequence

import numpy as np
from sklearn.base import clone

from dkernel.kernels import Autoregressive, Constant, Subset
from dkernel.models.base import KernelRegressor
from dkernel.models.fixed_size import FixedSizeLSSVR
from dkernel.models.validation import check_kernel, check_linear
from dkernel.solvers.nystroem import Expansion
from dkernel.solvers.recursion import is_stationary


def linear_regressor(C: float = 1.0, penalty: float = 0.0) -> FixedSizeLSSVR:
    """A model with a linear part and no kernel: least squares, or ridge at ``alpha = penalty / C``."""
    return FixedSizeLSSVR(Constant(0.0), C, n_landmarks=1, linear=True, linear_penalty=penalty, dtype="float64")


def check_rho(rho: float | Sequence[float]) -> list[float]:
    """The coefficients of stationary AR residuals, as a list."""
    taps = np.atleast_1d(np.asarray(rho, float))
    if taps.ndim != 1 or not is_stationary(taps.tolist()):
        raise ValueError(f"rho must describe residuals that die away, such as one number in (-1, 1); got {rho!r}.")
    return taps.tolist()


def filtered(
    estimator: KernelRegressor, Z: np.ndarray, y: np.ndarray, rho: Sequence[float], rows: np.ndarray
) -> tuple[KernelRegressor, np.ndarray, np.ndarray]:
    """The estimator, inputs and target of the plain regression, at `rows` of the consecutive `Z` and `y`.

    An input is the filtered zₜ, for the linear part, and then zₜ, …, zₜ₋q, for the kernel.
    """
    if not len(rho):
        return estimator, Z[rows], y[rows]
    taps, width = np.append(1, np.negative(rho)), Z.shape[1]
    blocks = [Z[rows - k] for k in range(len(taps))]
    kernel = Subset(Autoregressive(check_kernel(estimator.kernel), rho), range(width, (len(taps) + 1) * width))
    plain = clone(estimator).set_params(kernel=kernel)
    if hasattr(plain, "linear"):
        plain.set_params(linear=check_linear(plain.linear, width).tolist())
    inputs = np.hstack([np.tensordot(taps, blocks, 1), *blocks])
    return plain, inputs, y[rows[:, None] - np.arange(len(taps))] @ taps


def unfiltered(fitted: Expansion, rho: Sequence[float]) -> Expansion:
    """g itself, from the fit of the regression that `filtered` gave."""
    if not len(rho):
        return fitted
    assert isinstance(fitted.kernel, Subset) and isinstance(fitted.kernel.kernel, Autoregressive)
    taps = np.append(1, np.negative(rho))
    width = len(fitted.slopes) // (len(taps) + 1)
    # Neighbouring rows share their blocks, so an exact fit keeps about one centre a row.
    centres, inverse = np.unique(fitted.centres[:, width:].reshape(-1, width), axis=0, return_inverse=True)
    weights = np.bincount(inverse.ravel(), np.outer(fitted.weights, taps).ravel())
    intercept = fitted.intercept / float(taps.sum())
    return Expansion(fitted.kernel.kernel.kernel, centres, weights, fitted.slopes[:width], intercept)
