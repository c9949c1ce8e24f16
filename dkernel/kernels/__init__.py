"""Kernels that add and multiply, evaluated in cache-sized blocks.

Every width is a ``lengthscale``: one number, or one for each feature.
"""

from dkernel.kernels.base import Constant, Kernel, Product, Sum
from dkernel.kernels.dot_product import Cosine, Linear, Polynomial, Sigmoid
from dkernel.kernels.stationary import (
    RBF,
    AbsoluteLaplacian,
    ChiSquared,
    Laplacian,
    Matern,
    Periodic,
    RationalQuadratic,
)
from dkernel.kernels.structured import Autoregressive, Even, Odd, Subset

__all__ = [
    "RBF",
    "AbsoluteLaplacian",
    "Autoregressive",
    "ChiSquared",
    "Constant",
    "Cosine",
    "Even",
    "Kernel",
    "Laplacian",
    "Linear",
    "Matern",
    "Odd",
    "Periodic",
    "Polynomial",
    "Product",
    "RationalQuadratic",
    "Sigmoid",
    "Subset",
    "Sum",
]
