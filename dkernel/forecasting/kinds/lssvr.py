"""The Fixed-Size, exact and reduced support vector regressors, one for each meter."""

from dataclasses import dataclass
from typing import Literal

from dkernel.forecasting.kinds.base import Values, check_above
from dkernel.forecasting.kinds.estimated import DirectKernel, Folds
from dkernel.kernels import Kernel, Linear
from dkernel.models.fixed_size import FixedSizeLSSVR
from dkernel.models.lssvr import LSSVR
from dkernel.models.reduced import ReducedLSSVR
from dkernel.models.svr import SVR

EXACT_ROWS = 3000


@dataclass(frozen=True, kw_only=True)
class Exact(DirectKernel):
    """``kind = "lssvr"``; with ``fit_intercept = false``, kernel ridge regression."""

    lengthscale: Values = (4.0, 16.0)
    C: Values = (1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2)
    max_rows: int | None = EXACT_ROWS
    n_folds: int = 4
    folds: Folds = "forward"
    linear: bool = True
    fit_intercept: bool = True

    def _estimator(self, kernel: Kernel, seed: int) -> LSSVR:
        return LSSVR(kernel, fit_intercept=self.fit_intercept, linear=self.linear, linear_penalty=1.0)


@dataclass(frozen=True, kw_only=True)
class EpsilonSVR(DirectKernel):
    """``kind = "svr"``. `epsilon` is in standard deviations of the meter's load."""

    lengthscale: Values = 8.0
    C: Values = (0.01, 0.1, 1.0)
    epsilon: float = 0.02
    linear: bool = True
    max_rows: int | None = EXACT_ROWS
    n_folds: int = 3
    folds: Folds = "forward"

    def _estimator(self, kernel: Kernel, seed: int) -> SVR:
        return SVR(kernel + Linear() if self.linear else kernel, epsilon=self.epsilon, tol=1e-3)


@dataclass(frozen=True, kw_only=True)
class Reduced(DirectKernel):
    """``kind = "reduced"``. "ranked" needs an exact fit, so by default it gets the rows of one."""

    C: Values = (1e-3, 1e-2, 1e-1, 1.0, 1e1)
    n_support: int = 60
    selection: Literal["greedy", "random", "ranked"] = "greedy"
    n_candidates: int = 300
    linear: bool = True
    n_folds: int = 3
    folds: Folds = "forward"

    def __post_init__(self) -> None:
        check_above(self, n_support=0, n_candidates=0)
        super().__post_init__()
        if self.max_rows is None and self.selection != "random":
            object.__setattr__(self, "max_rows", EXACT_ROWS if self.selection == "ranked" else 20_000)

    def _estimator(self, kernel: Kernel, seed: int) -> ReducedLSSVR:
        return ReducedLSSVR(
            kernel,
            n_support=self.n_support,
            selection=self.selection,
            n_candidates=self.n_candidates,
            linear=self.linear,
            linear_penalty=1.0,
            random_state=seed,
        )


@dataclass(frozen=True, kw_only=True)
class FixedSize(DirectKernel):
    """``kind = "fixed_size"``."""

    C: Values = (1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3)
    n_landmarks: int = 256
    landmarks: Literal["random", "entropy", "cholesky"] = "random"
    linear: bool = True

    def __post_init__(self) -> None:
        check_above(self, n_landmarks=0)
        super().__post_init__()

    def _estimator(self, kernel: Kernel, seed: int) -> FixedSizeLSSVR:
        return FixedSizeLSSVR(
            kernel,
            n_landmarks=self.n_landmarks,
            landmarks=self.landmarks,
            linear=self.linear,
            linear_penalty=1.0,
            random_state=seed,
        )
