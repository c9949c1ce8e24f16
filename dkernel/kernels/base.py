"""The kernel interface and its algebra."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

Fill = Callable[[np.ndarray, np.ndarray], None]
"""``fill(X, out)`` writes k(X, Z) for a fixed Z into `out`, which is C- or Fortran-contiguous."""

# A block stays in cache between the product that writes it and the passes that read it.
_BLOCK_BYTES = 2**21
_MIN_BLOCK_ROWS = 256


def row_blocks(n_rows: int, n_columns: int, itemsize: int = 8) -> Iterator[slice]:
    """Cut `n_rows` into near-equal slices whose `n_columns` values fit in cache."""
    most = max(_MIN_BLOCK_ROWS, _BLOCK_BYTES // (itemsize * max(n_columns, 1)))
    n_blocks = -(-n_rows // most)
    for block in range(n_blocks):
        yield slice(block * n_rows // n_blocks, (block + 1) * n_rows // n_blocks)


@dataclass(eq=False)
class Kernel(ABC):
    """Base class of the kernels in `dkernel.kernels`. ``a + b``, ``a * b`` and ``2.0 * a`` are kernels too."""

    # A new kernel is a dataclass of its parameters with `against` and `_diagonal`. Both are internal.

    # NumPy scalars must defer to __rmul__ instead of broadcasting over the kernel.
    __array_ufunc__: ClassVar[None] = None

    def __call__(self, X: ArrayLike, Y: ArrayLike | None = None) -> np.ndarray:
        """The kernel matrix.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
        Y : array-like of shape (n_columns, n_features), default=X

        Returns
        -------
        ndarray of shape (n_rows, n_columns)
            In float32 if both inputs are, else in float64.
        """
        left = _as_rows(X)
        right = left if Y is None else _as_rows(Y)
        if left.shape[1] != right.shape[1]:
            raise ValueError(f"X has {left.shape[1]} features but Y has {right.shape[1]}; they must match.")
        dtype = np.result_type(left, right)
        out = np.empty((len(left), len(right)), dtype)
        if out.size:
            fill = self.against(right.astype(dtype, copy=False))
            for rows in row_blocks(len(left), len(right), dtype.itemsize):
                fill(left[rows].astype(dtype, copy=False), out[rows])
        return out

    def diag(self, X: ArrayLike) -> np.ndarray:
        """k(x, x) for each row of `X`, without the rest of the matrix."""
        return self._diagonal(_as_rows(X))

    @abstractmethod
    def against(self, Z: np.ndarray) -> Fill:
        """Do once the work that depends on `Z` alone, for blocks of rows of the same dtype."""

    @abstractmethod
    def _diagonal(self, X: np.ndarray) -> np.ndarray: ...

    @property
    def positive_definite(self) -> bool:
        """Whether every matrix of this kernel is positive semi-definite."""
        return all(part.positive_definite for part in self._parts().values())

    def rescaled(self, factor: float) -> Self:
        """A copy with every lengthscale in it multiplied by `factor`."""
        changes: dict[str, Any] = {name: part.rescaled(factor) for name, part in self._parts().items()}
        if hasattr(self, "lengthscale"):
            changes["lengthscale"] = (np.asarray(self.lengthscale, float) * factor).tolist()
        return replace(self, **changes)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters; with `deep`, those of the parts too, named as in ``left__lengthscale``."""
        params = {field.name: getattr(self, field.name) for field in fields(self)}
        for name, part in self._parts().items() if deep else ():
            params |= {f"{name}__{key}": value for key, value in part.get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Set parameters in place, by the names that `get_params` gives."""
        # Sorted, so that a new part is in place before its own parameters are set.
        for key in sorted(params):
            if key not in self.get_params():
                raise ValueError(f"{self!r} has no parameter {key!r}; it has {sorted(self.get_params())}.")
            name, _, nested = key.partition("__")
            if nested:
                getattr(self, name).set_params(**{nested: params[key]})
            else:
                setattr(self, name, params[key])
        return self

    def _parts(self) -> dict[str, Kernel]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Kernel)}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Kernel) or type(other) is not type(self):
            return False
        theirs = other.get_params(deep=False)
        return all(
            value == theirs[name] if isinstance(value, Kernel) else np.array_equal(value, theirs[name])
            for name, value in self.get_params(deep=False).items()
        )

    def __add__(self, other: Kernel | float) -> Sum:
        return Sum(self, _as_kernel(other))

    def __radd__(self, other: float) -> Sum:
        return Sum(_as_kernel(other), self)

    def __mul__(self, other: Kernel | float) -> Product:
        return Product(self, _as_kernel(other))

    def __rmul__(self, other: float) -> Product:
        return Product(_as_kernel(other), self)


@dataclass(eq=False)
class Constant(Kernel):
    """k(x, y) = value. A number in a sum or a product stands for this kernel."""

    value: float = 1.0

    def against(self, Z: np.ndarray) -> Fill:
        if not 0 <= self.value < np.inf:
            raise ValueError(f"A kernel's constant must be a finite number >= 0, got {self.value!r}.")
        return lambda X, out: out.fill(self.value)

    def _diagonal(self, X: np.ndarray) -> np.ndarray:
        return np.full(len(X), self.value, X.dtype)


@dataclass(eq=False)
class _Pair(Kernel):
    left: Kernel
    right: Kernel
    _combine: ClassVar[np.ufunc]

    def against(self, Z: np.ndarray) -> Fill:
        fill_left, fill_right = self.left.against(Z), self.right.against(Z)

        def fill(X: np.ndarray, out: np.ndarray) -> None:
            other = np.empty_like(out)
            fill_left(X, out)
            fill_right(X, other)
            self._combine(out, other, out=out)

        return fill

    def _diagonal(self, X: np.ndarray) -> np.ndarray:
        return self._combine(self.left.diag(X), self.right.diag(X))


class Sum(_Pair):
    """k(x, y) = left(x, y) + right(x, y)."""

    _combine = np.add


class Product(_Pair):
    """k(x, y) = left(x, y) · right(x, y)."""

    _combine = np.multiply


def kernel_matrix(kernel: Kernel, X: np.ndarray, Z: np.ndarray | None = None) -> np.ndarray:
    """The kernel matrix, if it is finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        K = kernel(X, Z)
        if not np.isfinite(K @ np.ones(K.shape[1], K.dtype)).all():
            raise ValueError(f"{kernel!r} overflows on these inputs. Scale them, or raise the lengthscale.")
    return K


def inverse_lengthscales(lengthscale: ArrayLike, X: np.ndarray) -> np.ndarray:
    """1 / lengthscale for each feature of `X`. An infinite lengthscale ignores its feature."""
    widths = np.asarray(lengthscale, dtype=float)
    if widths.shape not in ((), (1,), X.shape[1:]):
        raise ValueError(f"Expected one lengthscale, or one for each of the {X.shape[1]} features; got {widths.size}.")
    if not (widths > 0).all():
        raise ValueError(f"Every lengthscale must be > 0, got {lengthscale!r}.")
    return np.full(X.shape[1], 1 / widths, X.dtype)


def _as_kernel(value: Kernel | float) -> Kernel:
    if isinstance(value, Kernel):
        return value
    if isinstance(value, Real):
        return Constant(float(value))
    raise TypeError(f"A kernel combines with a kernel or a number, not with {type(value).__name__}.")


def _as_rows(X: ArrayLike) -> np.ndarray:
    rows = np.asarray(X)
    if rows.ndim != 2:
        raise ValueError(
            f"Expected an array of shape (rows, features), got {rows.shape}. "
            "For a single feature, pass X.reshape(-1, 1)."
        )
    return rows if rows.dtype == np.float32 else rows.astype(np.float64, copy=False)
