"""Kernels that add and multiply, evaluated in cache-sized blocks.

Every width is a ``lengthscale``: one number, or one for each feature.
"""

from dkernel.kernels.base import Constant, Kernel, Product, Sum
from dkernel.kernels.dot_product import Cosine, Linear, Polynomial, Sigmoid
from dkernel.kernels.stationary import RBF, AbsoluteLaplacian, ChiSquared, Laplacian, Matern, Periodic

__all__ = [
    "RBF",
    "AbsoluteLaplacian",
    "ChiSquared",
    "Constant",
    "Cosine",
    "Kernel",
    "Laplacian",
    "Linear",
    "Matern",
    "Periodic",
    "Polynomial",
    "Product",
    "Sigmoid",
    "Sum",
]
