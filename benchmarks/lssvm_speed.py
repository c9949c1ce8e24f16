"""The exact grid search and IRR against scikit-learn's KernelRidge, and one large fit on a Dask cluster."""

import argparse
import resource
import time
from tempfile import TemporaryDirectory

import dask
import dask.array as da
import numpy as np
import zarr
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import mean_squared_error
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

from benchmarks.common import gemm_rate, kernels_in_use, seconds
from benchmarks.fixed_size import problem
from dkernel import LSSVR, FixedSizeLSSVR, GramSearchCV, ReducedLSSVR
from dkernel.cluster.kinds.local import Local
from dkernel.kernels import RBF

LENGTHSCALES, CS, FOLDS = np.geomspace(1, 64, 10), np.logspace(-3, 6, 10), 10
LANDMARKS, FEATURES, CHUNK_ROWS = 500, 32, 100_000


def ridge(lengthscale: float, C: float) -> KernelRidge:
    return KernelRidge(alpha=1 / C, kernel="rbf", gamma=0.5 / lengthscale**2)


def exact_grid(X: np.ndarray, y: np.ndarray) -> None:
    # Both sides work a lengthscale at a time, so a short one and a long one stand for the ten.
    sample = LENGTHSCALES[2::5]
    search = GramSearchCV(LSSVR(fit_intercept=False), lengthscales=sample, Cs=CS, n_folds=FOLDS)
    fast = seconds(lambda: search.fit(X, y), repeats=1)[0]
    # GridSearchCV is a fit and a score for each point and fold. Its sample has each C and fold once.
    start, worst = time.perf_counter(), 0.0
    for i, (train, test) in enumerate(KFold(FOLDS).split(X)):
        width, j = i % len(sample), 3 * i % len(CS)
        error = mean_squared_error(y[test], ridge(sample[width], CS[j]).fit(X[train], y[train]).predict(X[test]))
        worst = max(worst, abs(search.mse_[width, j, i] / error - 1))
    slow = (time.perf_counter() - start) * search.mse_.size / FOLDS
    print(
        f"exact grid on {len(X):,} rows, {len(sample)} of {len(LENGTHSCALES)} lengthscales: {slow / fast:.1f} times "
        f"as fast as GridSearchCV(KernelRidge) ({fast:.1f} s; "
        f"{slow:.0f} s, scaled from {FOLDS} of its {search.mse_.size:,} fits; target 6); errors agree to {worst:.0e}"
    )


def greedy(X: np.ndarray, y: np.ndarray) -> None:
    ours, theirs = ReducedLSSVR(RBF(6.0), 10.0, n_support=60, tol=0), ridge(6.0, 10.0)
    fast, slow = seconds(lambda: ours.fit(X, y), lambda: theirs.fit(X, y), repeats=3)
    print(
        f"IRR with {len(ours.support_vectors_)} vectors: {fast / slow:.2f} of the time of one KernelRidge fit "
        f"({fast:.2f} s, {slow:.2f} s; target 1)"
    )


def generated(block_id: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(block_id[0]).random((CHUNK_ROWS, FEATURES + 1), np.float32)


def large_fit(n_rows: int) -> None:
    with TemporaryDirectory() as folder, Local().start() as client, dask.config.set(scheduler=client):
        chunks = ((CHUNK_ROWS,) * (n_rows // CHUNK_ROWS), (FEATURES + 1,))
        table = da.map_blocks(generated, chunks=chunks, meta=np.empty((0, 0), np.float32))
        arrays = table[:, 1:], da.sin(3 * table[:, 1]) + table[:, 2] * table[:, 3] + table[:, 0]
        stored = [
            zarr.create_array(f"{folder}/{a.ndim}", shape=a.shape, chunks=a.chunksize, dtype=a.dtype, compressors=None)
            for a in arrays
        ]
        da.store(arrays, stored, lock=False)
        model = FixedSizeLSSVR(RBF(2.0), n_landmarks=LANDMARKS)
        model.fit(*(da.from_zarr(array)[: 4 * CHUNK_ROWS] for array in stored))  # The workers import the libraries.
        elapsed = seconds(lambda: model.fit(*stored), repeats=1)[0]
        peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024).values()
        dtype, m = model.landmarks_.dtype, len(model.landmarks_)
        peak = sum(client.run(gemm_rate, dtype.type).values())
    # The kernel's product, and the one triangle of the Gram matrix that is computed.
    rate = n_rows * (2 * m * FEATURES + m * (m + 1)) / elapsed
    print(
        f"{n_rows:,} rows x {m} landmarks from Zarr, {len(peaks)} workers: {elapsed:.1f} s, {rate / peak:.0%} of "
        f"their {dtype} GEMM rate (target 70%), "
        f"at most {max(peaks) / 1e9:.2f} GB a worker (target 1.5)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to check the script")
    quick = parser.parse_args().quick
    inputs, target = (np.ascontiguousarray(values[: 1000 if quick else 5000]) for values in problem())
    print(kernels_in_use())
    # First, since a new process inherits its parent's record of peak memory.
    large_fit(500_000 if quick else 10_000_000)
    with threadpool_limits(1):
        greedy(inputs, target)
        exact_grid(inputs, target)
