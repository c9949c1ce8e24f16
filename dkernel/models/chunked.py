"""Rows in a Dask or Zarr array, which a fit visits one chunk at a time."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.utils import check_array

from dkernel.solvers.nystroem import Basis, Expansion

_CHUNK_BYTES = "32MiB"
_FAN_IN = 8


def is_chunked(array: Any) -> bool:
    """Whether `array` is a Dask or Zarr array, or xarray's wrapper of one. Imports neither."""
    return hasattr(array, "ndim") and getattr(array, "chunks", None) is not None


@dataclass(frozen=True)
class ChunkedRows:
    """Dask arrays with the same chunks of rows. Indexing and `len` count the rows of positive weight.

    Attributes
    ----------
    X, y, weights : dask.array.Array
        `y` and `weights` are columns.
    counts : ndarray
        The rows of positive weight in each chunk.
    weight, level : float
        The summed weight, and the weighted mean of `y`.
    """

    X: Any
    y: Any
    weights: Any
    counts: np.ndarray
    weight: float
    level: float

    @classmethod
    def of(cls, X: Any, y: Any, sample_weight: Any) -> Self:
        """Align and check the arrays. `X` is checked later, as it is read."""
        import dask.array as da

        X = _rows(X)

        def column(values: Any, name: str) -> Any:
            values = _lazy(values)
            if values.shape not in ((len(X),), (len(X), 1)):
                raise ValueError(f"{name} must have shape ({len(X)},), one for each row; got {values.shape}.")
            return values.reshape(-1, 1).rechunk((X.chunks[0], 1)).astype(np.float64)

        y = column(y, "y")
        if sample_weight is None or np.isscalar(sample_weight):
            sample_weight = da.full(len(X), 1 if sample_weight is None else sample_weight, chunks=X.chunks[:1])
        weights = column(sample_weight, "sample_weight")
        summary = da.map_blocks(_summary, y, weights, chunks=(1, 3), meta=np.empty((0, 0))).compute()
        counts, weight, total = summary[:, 0].astype(np.int64), summary[:, 1].sum(), summary[:, 2].sum()
        if not weight:
            raise ValueError("There is no row, or every sample weight is zero; at least one must be positive.")
        return cls(X, y, weights, counts, weight, total / weight)

    def __len__(self) -> int:
        return int(self.counts.sum())

    @property
    def shape(self) -> tuple[int, int]:
        """The counts of rows and of features."""
        return len(self), self.X.shape[1]

    def __getitem__(self, positions: np.ndarray) -> np.ndarray:
        """The rows at these sorted positions, from the chunks that hold them."""
        import dask

        starts = np.cumsum(self.counts) - self.counts
        wanted = np.split(positions, np.searchsorted(positions, starts[1:]))
        chunks = zip(self.X.to_delayed().flat, self.weights.to_delayed().flat, wanted, starts, strict=True)
        parts = [dask.delayed(_take)(X, weights, rows - start) for X, weights, rows, start in chunks if len(rows)]
        return np.vstack(dask.compute(*parts))

    def gram(self, basis: Basis) -> np.ndarray:
        """The sum of the chunks' Gram matrices, by a tree."""
        import dask.array as da

        width, meta = basis.size + 1, np.empty((0, 0, 0))
        arrays = (self.X[:, None], self.y[:, None], self.weights[:, None])
        grams = da.map_blocks(partial(_gram, basis), *arrays, chunks=(1, width, width), meta=meta)
        return grams.sum(axis=0, split_every=_FAN_IN).compute()


def predict_chunks(fitted: Expansion, X: Any) -> Any:
    """A lazy Dask array of `fitted` at each row."""
    X = _rows(X)
    if X.shape[1] != len(fitted.slopes):
        raise ValueError(f"X has {X.shape[1]} features, but the model was fitted on {len(fitted.slopes)}.")
    return X.map_blocks(partial(_predict, fitted), drop_axis=1, meta=np.empty(0))


def _lazy(array: Any) -> Any:
    import dask.array as da

    if is_chunked(array) and hasattr(array, "dims"):
        array = array.data
    if isinstance(array, da.Array):
        return array.copy().compute_chunk_sizes() if np.isnan(array.shape).any() else array
    array = array if is_chunked(array) else np.asarray(array)
    return da.from_array(array, chunks=(_CHUNK_BYTES, *[-1] * (array.ndim - 1)), name=False)


def _rows(X: Any) -> Any:
    if X.ndim != 2:
        raise ValueError(f"Expected an array of shape (rows, features), got {X.shape}.")
    return _lazy(X).rechunk({1: -1})


def _checked(X: np.ndarray) -> np.ndarray:
    return check_array(X, dtype=[np.float64, np.float32], ensure_min_samples=0, input_name="X")


def _summary(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(y).all():
        raise ValueError("Input y contains NaN or infinity. Drop those rows.")
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError("sample_weight must be finite and >= 0.")
    return np.array([[np.count_nonzero(weights), weights.sum(), (weights * y).sum()]])


def _take(X: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return _checked(X[np.flatnonzero(weights)[rows]])


def _gram(basis: Basis, X: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return basis.gram(_checked(X[:, 0]), y.ravel(), None if (weights == 1).all() else weights.ravel())[None]


def _predict(fitted: Expansion, X: np.ndarray) -> np.ndarray:
    return fitted(_checked(X))
