"""Which loops run, and on how many threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from dkernel.errors import InputError
from dkernel.kernels.base import Fill
from dkernel.kernels.distances import Radial

T = TypeVar("T")

_SETTING = "DKERNEL_SIMD"
_NUMPY = "numpy"
_PRODUCTS_A_THREAD = 10**8
_ROWS_A_FLUSH = 1024  # Parts that start at multiples of this are rounded as the whole would be.

try:
    _loops: Any = import_module("dkernel.kernels.fused._loops")
    _WHY_NUMPY = "the compiled loops need an x86-64 CPU with AVX2"
except ImportError as error:
    _loops = None
    _WHY_NUMPY = "installed without a C compiler" if isinstance(error, ModuleNotFoundError) else str(error)

PATHS: list[str] = [*(_loops.supported() if _loops else []), _NUMPY]
"""Those that can run here, fastest first."""


def kernel_path() -> str:
    """The path in use, in words."""
    if (path := _chosen()) != _NUMPY:
        return f"fused kernels in C, with {path.upper().replace('512', '-512')}"
    return f"kernels in NumPy: {_WHY_NUMPY if len(PATHS) == 1 else f'{_SETTING} asks for it'}"


def compiled(name: str, fill: Fill) -> Callable[..., None] | None:
    """The compiled loop of this name for a kernel, if there is one. See _loops.c for its other arguments."""
    if not isinstance(fill, Radial) or (path := _chosen()) == _NUMPY:
        return None
    squares = fill.squares
    radial = squares.features, squares.centre, squares.scale, squares.right, fill.power
    return lambda *arrays: getattr(_loops, name)(path, squares.right.dtype == np.float64, radial, *arrays)


def readable(X: np.ndarray) -> np.ndarray:
    """`X` as the compiled loops take it: aligned and of a native float type, with any strides."""
    return X if X.dtype in (np.float32, np.float64) and X.flags.aligned else X.astype(np.float64)


def in_parts(work: Callable[[slice], T], n_rows: int, products_a_row: int) -> list[T]:
    """`work` on slices of the rows, in as many threads as BLAS may use if there is enough of it."""
    count = min(n_rows * products_a_row // _PRODUCTS_A_THREAD, n_rows // _ROWS_A_FLUSH)
    if count > 1:
        count = min(count, min((library.num_threads for library in _blas().lib_controllers), default=1))
    if count <= 1:
        return [work(slice(0, n_rows))]
    size = -(-n_rows // (count * _ROWS_A_FLUSH)) * _ROWS_A_FLUSH
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(work, [slice(start, start + size) for start in range(0, n_rows, size)]))


def _chosen() -> str:
    """The widest path that this CPU has, up to the one that the setting names."""
    known, most = ("avx512", "avx2", _NUMPY), os.environ.get(_SETTING) or "avx512"
    if most not in known:
        raise InputError(f"{_SETTING} is {most!r}. Set it to one of {', '.join(known)}, or unset it.")
    return next(path for path in known[known.index(most) :] if path in PATHS)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
