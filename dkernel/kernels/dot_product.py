"""Kernels of the inner product of x / l and y / l, where l is the lengthscale."""

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from dkernel.kernels.base import Fill, Kernel, inverse_lengthscales


@dataclass(eq=False)
class _DotProduct(Kernel):
    lengthscale: ArrayLike = field(default=1.0, kw_only=True)

    def _embed(self, X: np.ndarray) -> np.ndarray:
        return X * inverse_lengthscales(self.lengthscale, X)

    @abstractmethod
    def _transform(self, products: np.ndarray) -> np.ndarray:
        """Turn inner products into kernel values, in place."""

    def against(self, Z: np.ndarray) -> Fill:
        right = self._embed(Z).T

        def fill(X: np.ndarray, out: np.ndarray) -> None:
            self._transform(np.matmul(self._embed(X), right, out=out))

        return fill

    def _diagonal(self, X: np.ndarray) -> np.ndarray:
        return self._transform(np.square(self._embed(X)).sum(axis=1))


@dataclass(eq=False)
class Linear(_DotProduct):
    """k(x, y) = xᵀy / l²."""

    def _transform(self, products: np.ndarray) -> np.ndarray:
        return products


@dataclass(eq=False)
class Cosine(Linear):
    """k(x, y) = xᵀy / (‖x‖₂ ‖y‖₂), and 0 where either is the zero vector."""

    def _embed(self, X: np.ndarray) -> np.ndarray:
        scaled = super()._embed(X)
        norms = np.linalg.norm(scaled, axis=1, keepdims=True)
        return scaled / np.where(norms > 0, norms, 1)


@dataclass(eq=False)
class Polynomial(_DotProduct):
    """k(x, y) = (xᵀy / l² + offset) ** degree."""

    degree: int = 3
    offset: float = 1.0

    @property
    def positive_definite(self) -> bool:
        return self.offset >= 0

    def _transform(self, products: np.ndarray) -> np.ndarray:
        if self.degree < 1 or self.degree != int(self.degree):
            raise ValueError(f"degree must be a whole number >= 1, got {self.degree!r}.")
        # Repeated multiplication is many times faster than pow().
        products += self.offset
        base = products.copy(order="K")
        for _ in range(int(self.degree) - 1):
            products *= base
        return products


@dataclass(eq=False)
class Sigmoid(_DotProduct):
    """k(x, y) = tanh(xᵀy / l² + offset). Not positive definite."""

    offset: float = 0.0

    @property
    def positive_definite(self) -> bool:
        return False

    def _transform(self, products: np.ndarray) -> np.ndarray:
        products += self.offset
        return np.tanh(products, out=products)
