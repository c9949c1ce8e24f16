"""One `FixedSizeLSSVR` for each meter, with the kernel and the grid of the user's choice."""

from dataclasses import dataclass
from typing import Literal

from dkernel.forecasting.kinds.estimated import DirectKernel
from dkernel.forecasting.kinds.keys import Values, check_above
from dkernel.kernels import Kernel
from dkernel.models.fixed_size import FixedSizeLSSVR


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
