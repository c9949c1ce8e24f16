"""The whole `dkernel backtest` process beside the yardstick's LightGBM, on over 200 meter-years."""

import argparse
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits

import dkernel
from benchmarks.common import gemm_rate
from benchmarks.task_profile import profile
from benchmarks.yardstick import yardstick

TARGET = 8


def enlarged(name: str, meter_years: float) -> Any:
    """A public fleet, repeated. The copies are scaled, and keep their dates: a shift would leak the test days."""
    fleet, rng = yardstick().public_fleet(name), np.random.default_rng(0)
    count = int(np.ceil(meter_years * 365 * fleet.slots / fleet.split))
    values = fleet.load.to_numpy(float)[:, np.arange(count) % fleet.load.shape[1]] * rng.uniform(0.5, 2, count)
    return replace(fleet, load=pd.DataFrame(values, fleet.load.index, [f"m{i:05d}" for i in range(count)]))


def measure(name: str, meter_years: float) -> None:
    tool, fleet = yardstick(), enlarged(name, meter_years)
    # The peer's run lies between two of ours, so that a slow spell hits both sides.
    (ours, before), (theirs, peer), (_, after) = (run(fleet, False) for run in (tool.product, tool.peer, tool.product))
    seconds, rmse = (before + after) / 2, [tool.score(fleet, forecasts)["rmse"] for forecasts in (ours, theirs)]
    print(f"{name}: {fleet.load.shape[1]:,} meters of {fleet.split // fleet.slots} days, {fleet.slots} readings a day")
    print(f"  {before:.1f} s and {after:.1f} s against {peer:.1f} s: {peer / seconds:.2f} times (target {TARGET})")
    print(f"  RMSE {rmse[0]:.3f} against {rmse[1]:.3f}: {rmse[0] / rmse[1]:.3f} (target 1 at most)")
    with TemporaryDirectory() as folder:
        job = tool.write_job(fleet, Path(folder))
        shares, operations, block_seconds = profile(lambda client: dkernel.backtest(job, client=client))
    with threadpool_limits(1):
        at_full_rate = operations / gemm_rate(np.float32)
    print("  tasks' time:", ", ".join(f"{part} {share:.0%}" for part, share in shares.items()))
    print(
        f"  share of the float32 GEMM rate: {at_full_rate / block_seconds:.0%} within the kernel blocks, "
        f"{at_full_rate / seconds / CPU_COUNT:.0%} over the whole process",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", default=["london", "cambridge", "swiss"])
    parser.add_argument("--meter-years", type=float, default=200, help="of training data")
    arguments = parser.parse_args()
    for name in arguments.fleets:
        measure(name, arguments.meter_years)
