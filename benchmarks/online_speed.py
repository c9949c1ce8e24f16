"""The online SVR's speed: an update against a LIBSVM refit along a stream."""

import argparse
import time
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.svm import SVR
from threadpoolctl import threadpool_limits

import dkernel
from benchmarks.common import read, seconds
from dkernel.kernels import RBF

WINDOW, LAGS, EPSILON, C, GAMMA = 500, 48, 0.001, 5.309, 0.266


def stream(n_readings: int, n_blocks: int) -> None:
    """One call to `predict` and one to `partial_fit` for each reading, with refits timed in between."""
    load = read("vic_elec/vic_elec.parquet")["Demand"].to_numpy(float)[: LAGS + WINDOW + n_readings]
    load = (load - load.min()) / np.ptp(load)
    X, y = sliding_window_view(load[:-1], LAGS).copy(), load[LAGS:]
    model = dkernel.OnlineSVR(RBF((2 * GAMMA) ** -0.5), C, EPSILON, max_samples=WINDOW)
    model.fit(X[: WINDOW - 1], y[: WINDOW - 1]).partial_fit(X[WINDOW - 1 : WINDOW], y[WINDOW - 1 : WINDOW])
    batch, exact = (SVR(C=C, epsilon=EPSILON, gamma=GAMMA, tol=tol) for tol in (1e-3, 1e-8))
    print("readings  update ms  refit ms  ratio  largest difference from LIBSVM")
    times = []
    for block in np.array_split(np.arange(WINDOW, len(y)), n_blocks):
        online, refits = 0.0, []
        for run in np.array_split(block, 8):
            start = time.perf_counter()
            for i in run:
                model.predict(X[i : i + 1])
                model.partial_fit(X[i : i + 1], y[i : i + 1])
            online += time.perf_counter() - start
            window = slice(i + 1 - WINDOW, i + 1)
            refits += seconds(partial(batch.fit, X[window], y[window]), repeats=1)
        difference = abs(exact.fit(X[window], y[window]).predict(X[window]) - model.predict(X[window])).max()
        update, refit = 1e3 * online / len(block), 1e3 * np.mean(refits)
        times.append((update, refit))
        print(f"{i + 1 - WINDOW:8,}  {update:9.2f}  {refit:8.1f}  {refit / update:5.1f}  {difference:.0e}")
    updates, refits = np.transpose(times)
    print(f"A refit takes {refits.sum() / updates.sum():.1f} times as long as a forecast and an update (target: 20).")
    first, second = (half.mean() for half in np.array_split(updates, 2))
    print(
        f"Time of the second half over the first: {second / first:.2f}; {model.n_refactorisations_} refactorisations."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to check that it runs")
    quick = parser.parse_args().quick
    with threadpool_limits(1):
        stream(*(400, 2) if quick else (20_000, 10))
