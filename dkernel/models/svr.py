"""ε-insensitive support vector regression, through LIBSVM."""

import numpy as np
from sklearn import svm

from dkernel.kernels import Kernel
from dkernel.kernels.base import kernel_matrix
from dkernel.models.base import KernelRegressor, distinct_rows
from dkernel.models.validation import check_kernel, check_positive
from dkernel.solvers.memory import check_fits
from dkernel.solvers.nystroem import Expansion

_CACHE_MEGABYTES = 200


class SVR(KernelRegressor):
    """ε-SVR on any kernel of `dkernel.kernels`.

    Fits f(x) = Σᵢ αᵢ k(x, xᵢ) + b by minimising ``½αᵀKα + C·Σᵢ wᵢ max(|yᵢ − f(xᵢ)| − ε, 0)``.
    LIBSVM is given the whole kernel matrix: 8n² bytes, refused before allocating if they are not there.

    Parameters
    ----------
    kernel : Kernel, default=RBF(lengthscale=1.0)
    C : float, default=1.0
        Weight of the summed loss.
    epsilon : float, default=0.1
        Errors up to this size cost nothing.
    tol : float, default=1e-4
        LIBSVM's stopping tolerance, in the unit of the target.

    Attributes
    ----------
    kernel_ : Kernel
    support_vectors_ : ndarray of shape (n_support, n_features)
    dual_coef_ : ndarray of shape (n_support,)
    coef_ : ndarray of shape (n_features,)
        Zeros: there is no separate linear part.
    intercept_ : float
    n_features_in_ : int
    """

    def __init__(
        self, kernel: Kernel | None = None, C: float = 1.0, epsilon: float = 0.1, *, tol: float = 1e-4
    ) -> None:
        self.kernel = kernel
        self.C = C
        self.epsilon = epsilon
        self.tol = tol

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_positive(self.epsilon, "epsilon", or_zero=True)
        check_positive(self.tol, "tol")

    def _path(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, Cs: np.ndarray) -> list[Expansion]:
        X, y, weights = distinct_rows(X, y, weights)
        check_fits(
            8 * len(X) ** 2 + min(4 * len(X) ** 2, _CACHE_MEGABYTES * 2**20),
            f"An SVR on {len(X):,} rows",
            'Use FixedSizeLSSVR (kind = "fixed_size"), whose memory does not grow with the rows, or fewer rows.',
        )
        kernel, fits = check_kernel(self.kernel), []
        K = kernel_matrix(kernel, X)
        for C in Cs:
            machine = svm.SVR(
                kernel="precomputed", C=C, epsilon=self.epsilon, tol=self.tol, cache_size=_CACHE_MEGABYTES
            )
            machine.fit(K, y, weights)
            # If every row lies inside the tube, one idle vector keeps the shapes valid.
            support, alpha = (machine.support_, machine.dual_coef_[0]) if machine.support_.size else ([0], np.zeros(1))
            fits.append(Expansion(kernel, X[support], alpha, np.zeros(X.shape[1]), float(machine.intercept_[0])))
        return fits
