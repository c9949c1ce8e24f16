"""The exact least-squares support vector regressor."""

from collections.abc import Sequence

import numpy as np

from dkernel.kernels import Kernel
from dkernel.kernels.base import kernel_matrix, row_blocks
from dkernel.models.base import KernelRegressor
from dkernel.models.validation import check_kernel, check_linear, check_positive
from dkernel.solvers.dual import Dual
from dkernel.solvers.memory import check_fits
from dkernel.solvers.nystroem import Expansion


class LSSVR(KernelRegressor):
    """Least-squares SVR, solved exactly in the dual.

    Fits f(x) = Σᵢ αᵢ k(x, xᵢ) + βᵀx + b by minimising
    ``αᵀKα + linear_penalty·‖β‖² + C·Σᵢ wᵢ(yᵢ − f(xᵢ))²``. It takes 8n² bytes and time in n³, and
    refuses before allocating if the memory is not there. `FixedSizeLSSVR` has no such limit.

    Parameters
    ----------
    kernel : Kernel, default=RBF(lengthscale=1.0)
    C : float, default=1.0
        Weight of the summed squared error.
    fit_intercept : bool, default=True
        Without the unpenalised intercept this is kernel ridge regression with ``alpha = 1 / C``.
    linear : bool or sequence of int, default=False
        The features of the linear part: none, all, or those at these positions. To keep them out
        of the kernel, wrap it in `kernels.Subset`.
    linear_penalty : float, default=0.0
        Penalty on the linear part. At 1 it acts as a linear kernel added to `kernel`.

    Attributes
    ----------
    kernel_ : Kernel
    support_vectors_ : ndarray of shape (n_rows, n_features)
    dual_coef_ : ndarray of shape (n_rows,)
    coef_ : ndarray of shape (n_features,)
        The linear part; zero for the features outside it.
    intercept_ : float
    n_features_in_ : int

    Examples
    --------
    >>> import numpy as np
    >>> from dkernel.kernels import RBF
    >>> X = np.linspace(0, 6, 100).reshape(-1, 1)
    >>> LSSVR(RBF(lengthscale=1.0), C=100.0).fit(X, np.sin(X[:, 0])).predict([[np.pi / 2]]).round(2)
    array([1.])
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        C: float = 1.0,
        *,
        fit_intercept: bool = True,
        linear: bool | Sequence[int] = False,
        linear_penalty: float = 0.0,
    ) -> None:
        self.kernel = kernel
        self.C = C
        self.fit_intercept = fit_intercept
        self.linear = linear
        self.linear_penalty = linear_penalty

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_positive(self.linear_penalty, "linear_penalty", or_zero=True)

    def _path(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, Cs: np.ndarray) -> list[Expansion]:
        kernel, X, linear = check_kernel(self.kernel), X.astype(np.float64), check_linear(self.linear, X.shape[1])
        system, fits = self._system(X, y, weights, matrices=min(len(Cs), 2)), []
        for alpha, beta in system.path(Cs) if len(Cs) > 1 else [system.solve(Cs[0])]:
            slopes = np.zeros(X.shape[1])
            slopes[linear] = alpha @ X[:, linear] / self.linear_penalty if self.linear_penalty else beta[: len(linear)]
            fits.append(Expansion(kernel, X, alpha, slopes, float(beta[-1]) if self.fit_intercept else 0.0))
        return fits

    def _cross_validate(
        self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, edges: np.ndarray, Cs: np.ndarray, forward: bool
    ) -> tuple[np.ndarray, None]:
        system = self._system(X.astype(np.float64), y, weights, matrices=2.5)
        return system.fold_errors(edges, Cs, forward=forward), None

    def _system(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, matrices: float) -> Dual:
        check_fits(
            matrices * 8 * len(X) ** 2,
            f"An exact fit on {len(X):,} rows",
            'Use FixedSizeLSSVR (kind = "fixed_size"), whose memory does not grow with the rows, or fewer rows.',
        )
        K, free = kernel_matrix(check_kernel(self.kernel), X), X[:, check_linear(self.linear, X.shape[1])]
        if self.linear_penalty and free.size:
            for rows in row_blocks(len(X), len(X)):
                K[rows] += free[rows] / self.linear_penalty @ free.T
            free = free[:, :0]
        return Dual.of(K, y, np.column_stack([free, np.ones(len(X))]) if self.fit_intercept else free, weights)
