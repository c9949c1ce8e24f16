import dask
import dask.array as da
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from dkernel import FixedSizeLSSVR
from dkernel.kernels import RBF

rng = np.random.default_rng(0)
X = rng.normal(size=(12_000, 8))
y = np.sin(X[:, 0]) + X[:, 1] + rng.normal(0, 0.5, len(X))


@pytest.mark.parametrize("landmarks", ["random", "entropy", "cholesky"])
def test_a_dask_array_on_a_cluster_gives_the_fit_in_memory(landmarks, client):
    weights = np.where(np.arange(len(y)) < 2000, 0, np.arange(len(y)) % 3)
    model = FixedSizeLSSVR(RBF(3.0), 10.0, n_landmarks=40, landmarks=landmarks, linear=[1], dtype="float64")
    expected, rows = clone(model).fit(X, y, weights), da.from_array(X, chunks=(1100, 5))
    with dask.config.set(scheduler=client):
        predictions = model.fit(rows, da.from_array(y, chunks=5000), weights).predict(rows).compute()
    assert_array_equal(model.landmarks_, expected.landmarks_)
    assert_allclose(predictions, expected.predict(X), atol=1e-9)


@pytest.mark.parametrize(("width", "C", "dtype"), [(2.0, 1.0, np.float32), (100.0, 1e9, np.float64)])
def test_zarr_gives_the_fit_in_memory_at_the_same_precision(width, C, dtype, tmp_path):
    stored = [zarr.create_array(tmp_path / str(a.ndim), data=a, chunks=(999, 3)[: a.ndim]) for a in (X, y)]
    model, expected = (FixedSizeLSSVR(RBF(width), C, n_landmarks=30).fit(*arrays) for arrays in (stored, (X, y)))
    assert model.landmarks_.dtype == expected.landmarks_.dtype == dtype
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-4)


def test_chunks_of_unknown_size_are_measured():
    rows, target = da.from_array(X, chunks=3000), da.from_array(y, chunks=3000)
    model, expected = (FixedSizeLSSVR(n_landmarks=9).fit(a[b > 0], b[b > 0]) for a, b in ((rows, target), (X, y)))
    assert_allclose(model.dual_coef_, expected.dual_coef_)


@pytest.mark.parametrize(
    ("inputs", "target", "message"),
    [(np.where(X > 4, np.nan, X), y, "X contains NaN"), (X, y * np.nan, "y contains NaN"), (X, y[1:], "y must have")],
)
def test_bad_rows_are_refused(inputs, target, message):
    with pytest.raises(ValueError, match=message):
        FixedSizeLSSVR(n_landmarks=9).fit(da.from_array(inputs, chunks=3000), target)
