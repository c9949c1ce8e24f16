"""What the benchmarks share."""

import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_info

from dkernel.kernels.fused import kernel_path

FLEET_JOB = """
store = "fleet.zarr"
output = "run"

[data]
covariates = ["temperature"]
holidays = "GB-ENG"
total = true
"""


def data_folder() -> Path:
    """The folder of public data sets."""
    folder = Path(os.environ.get("DKERNEL_DATA", ""))
    if not (folder / "vic_elec").is_dir():
        raise SystemExit("Set DKERNEL_DATA to the folder of public data sets; see docs/benchmarks.md.")
    return folder


def read(name: str) -> pd.DataFrame:
    """A table of the public data, indexed by time."""
    return pd.read_parquet(data_folder() / name).set_index("time")


def seconds(*functions: Callable[[], object], repeats: int = 5) -> list[float]:
    """The median time of each function. They take turns, so that a slow spell hits all alike."""
    times = np.empty((repeats, len(functions)))
    for repeat, column in np.ndindex(times.shape):
        start = time.perf_counter()
        functions[column]()
        times[repeat, column] = time.perf_counter() - start
    return np.median(times, axis=0).tolist()


def gemm_rate(dtype: type = np.float64, size: int = 2000) -> float:
    """Floating-point operations a second in a large matrix product, under the current thread limit."""
    matrix = np.ones((size, size), dtype)
    other = matrix.copy()
    return 2 * size**3 / seconds(lambda: matrix @ other)[0]


def scaled_fleet(n_meters: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A half-hourly year of London homes, shifted by whole weeks and scaled, and its temperature."""
    homes = read("london_lcl/load.parquet").asfreq("30min").loc["2013"].tz_localize("UTC")
    homes, rng = homes.loc[:, homes.notna().mean() > 0.9], np.random.default_rng(0)
    values, week = homes.to_numpy(float).T, 7 * 48
    loads = {
        f"m{i:05d}": (np.roll(values[i % len(values)], week * rng.integers(-3, 4)) * rng.uniform(0.5, 2)).round(3)
        for i in range(n_meters)
    }
    weather = read("london_lcl/weather.parquet")[["temperature"]].sort_index().tz_localize("UTC")
    return pd.DataFrame(loads, homes.index), weather[~weather.index.duplicated()]


def kernels_in_use() -> str:
    """Ours and OpenBLAS's. ``OPENBLAS_CORETYPE=Haswell`` holds the latter to AVX2, and unset gives its native ones."""
    names = {
        library.get("architecture", library["internal_api"])
        for library in threadpool_info()
        if library["user_api"] == "blas"
    }
    return f"{kernel_path()}; BLAS kernels for {', '.join(sorted(names))}"
