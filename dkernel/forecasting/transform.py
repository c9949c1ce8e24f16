"""Scales on which a spiky series, such as a price, is easier to model. Both take any real number."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_LINEAR_BELOW = 0.2  # of the typical value
_LARGEST = 12.0  # so that a wild forecast comes back finite


@dataclass(frozen=True)
class Transform:
    """An increasing map of (x − centre) / scale, as plain data.

    "log" is the logarithm, continued along its tangent below a fifth of the typical value. "asinh"
    is linear about the median and logarithmic in both tails. "none" changes nothing.
    """

    name: str = "none"
    centre: float = 0.0
    scale: float = 1.0

    @classmethod
    def of(cls, name: str, values: np.ndarray) -> Self:
        """The transform called `name`, scaled to the values that are not NaN."""
        if name == "none":
            return cls()
        centre = float(np.nanmedian(values)) if name == "asinh" else 0.0
        sizes = abs(values - centre)
        typical = float(np.median(sizes[sizes > 0]))
        return cls(name, centre, typical * (_LINEAR_BELOW if name == "log" else 1.4826))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Onto the model's scale."""
        if self.name == "none":
            return values
        x = (values - self.centre) / self.scale
        return np.arcsinh(x) if self.name == "asinh" else np.log(np.maximum(x, 1)) + np.minimum(x - 1, 0)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Back to the series' unit."""
        if self.name == "none":
            return values
        z = np.minimum(values, _LARGEST)
        x = np.sinh(np.maximum(z, -_LARGEST)) if self.name == "asinh" else np.exp(np.maximum(z, 0)) + np.minimum(z, 0)
        return x * self.scale + self.centre
