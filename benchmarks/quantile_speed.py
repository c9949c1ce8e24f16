"""The speed of kernel quantile regression, and what quantiles add to a default `train`.

The peer is the package kernel-quantile-regression, which also needs cvxopt and tqdm.
"""

import argparse
import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

import dkernel
from benchmarks.common import read, scaled_fleet, seconds
from dkernel.cluster.kinds.local import Local
from dkernel.kernels import AbsoluteLaplacian
from dkernel.metrics import pinball

DECILES = np.arange(1, 10) / 10


def solver(n_rows: int, timed: np.ndarray) -> None:
    """The peer solves each level from scratch, so its time for the levels `timed` is scaled to nine."""
    try:
        from kernel_quantile_regression.kqr import KQR
    except ImportError:
        print("The solver's peer is missing: pip install kernel-quantile-regression cvxopt tqdm")
        return
    table = read("energy_charts/de_2021.parquet")[:n_rows]
    X = StandardScaler().fit_transform(table[["Temperature", "Wind_speed", "Day_of_week", "Is_holiday"]].astype(float))
    y = table["Load"].to_numpy(float)
    ours = dkernel.KernelQuantileRegressor(AbsoluteLaplacian(10.0), 1300.0, DECILES).fit(X, y)
    peers = [KQR(alpha=level, kernel_type="a_laplacian", C=1300.0, gamma=10.0, var=1) for level in timed]
    with contextlib.redirect_stdout(io.StringIO()):
        theirs = seconds(lambda: [peer.fit(X, y) for peer in peers], repeats=1)[0] * len(DECILES) / len(timed)
    (mine,) = seconds(lambda: ours.fit(X, y))
    print(f"Nine quantiles of {n_rows:,} rows: {mine:.3f} s; the peer {theirs:.1f} s, from {len(timed)} of the levels")
    print(f"  {theirs / mine:,.0f} times as fast (target at least 1,000 at 3,000 rows)")
    fits = ours.predict(X)[:, np.isin(DECILES, timed)], np.column_stack([peer.predict(X) for peer in peers])
    print("  pinball loss on those levels: {:.2f}; the peer {:.2f}".format(*(pinball(y, fit, timed) for fit in fits)))


def overhead(n_meters: int, repeats: int) -> None:
    """Both trainings run on a started cluster, so its start does not flatter the ratio."""
    with tempfile.TemporaryDirectory() as name, Local().start() as client:
        folder, runs = Path(name), []
        for role, table in zip(("load", "covariates"), scaled_fleet(n_meters), strict=True):
            table.to_parquet(folder / "table.parquet")
            dkernel.ingest(folder / "table.parquet", folder / "fleet.zarr", role=role)
        for levels in ([], [0.1, 0.5, 0.9]):
            job = folder / f"job-{len(levels)}.toml"
            job.write_text(
                f'store = "fleet.zarr"\noutput = "run-{len(levels)}"\n[data]\ncovariates = ["temperature"]\n'
                f'holidays = "GB-ENG"\n[forecast]\nquantiles = {levels}\n'
            )
            runs.append(partial(dkernel.train, job, client=client))
        runs[1]()
        point, quantiles = seconds(*runs, repeats=repeats)
    print(f"train on {n_meters} meter-years: {point:.1f} s, and {quantiles:.1f} s with three quantiles")
    print(f"  {quantiles / point - 1:+.0%} (target at most +50%)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check that it runs")
    parser.add_argument("--all-levels", action="store_true", help="time the peer on all nine levels, not on two")
    options = parser.parse_args()
    with threadpool_limits(1):
        solver(400 if options.quick else 3000, DECILES if options.all_levels else DECILES[[1, 4]])
    overhead(*((3, 1) if options.quick else (192, 2)))
