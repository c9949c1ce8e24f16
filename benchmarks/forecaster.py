"""`Forecaster` in one process: the time for ten meter-years, and its numbers beside the command line's."""

import argparse
import time

import numpy as np

from benchmarks.common import scaled_fleet
from benchmarks.yardstick import FLEETS, yardstick
from dkernel import Forecaster

TARGET_SECONDS = 3


def speed() -> None:
    loads, weather = scaled_fleet(10)
    for quantiles, run in [(None, "first"), (None, "second"), ([0.1, 0.5, 0.9], "with quantiles")]:
        wall, cpu = time.perf_counter(), time.process_time()
        Forecaster(holidays="GB-ENG", quantiles=quantiles).fit(loads, weather).predict()
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"fit and forecast, {run}: {wall:.2f} s, {cpu:.2f} s of CPU (target {TARGET_SECONDS} s)", flush=True)


def largest_difference(name: str, meters: int | None = None) -> float:
    """Between the backtests of `Forecaster` and of the command, on a fleet's first meters; NaN if one lacks a row."""
    tool = yardstick()
    fleet = tool.public_fleet(name)
    fleet.load = fleet.load.iloc[:, :meters]
    theirs, _ = tool.product(fleet, True)
    test = fleet.load.iloc[fleet.split :]
    model = Forecaster(holidays=fleet.region, quantiles=tool.QUANTILES)
    table = model.backtest(fleet.load, fleet.temperature, start=test.index[0]).read()
    table["time"] = table["time"].dt.tz_convert(None)
    ours = {key: table.pivot(index="time", columns="meter", values=key).reindex_like(test) for key in theirs}
    return float(np.max([abs(ours[key].to_numpy() - theirs[key]).max() for key in theirs]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", help=f"to compare on, from {', '.join(FLEETS)}; by default, only time it")
    if not (fleets := parser.parse_args().fleets):
        speed()
    for name in fleets:
        print(f"{name}: the largest difference from the command line is {largest_difference(name):g}", flush=True)
