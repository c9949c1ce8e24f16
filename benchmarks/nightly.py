"""The cost of a night as a share of a tuned `train` on the same fleet and workers, and the size of its versions.

A night is all of `nightly`: ingesting a day's file, the checks, the refits and that night's share of
retunes, the gate, publishing, the forecast with three quantiles, the scores and the report. Each night a tenth of
the meters, drawn afresh, send their day 1 to 3 days late, and a twentieth correct a day of the last week.
"""

import argparse
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import psutil

import dkernel
from benchmarks.common import FLEET_JOB, scaled_fleet
from dkernel.cluster.kinds.local import Local

JOB = FLEET_JOB + "\n[forecast]\nquantiles = [0.1, 0.5, 0.9]\n"
TARGET, TARGET_KB = 0.5, 250
LATE, CORRECTED = 0.1, 0.05
_TRAINS, _SLOTS = 2, 48
_NIGHTS, _TIMED_NIGHTS = 20, 5  # By the last five, 14 versions are kept and a fortnight of forecasts is scored.


def cost(step: Callable[[], object]) -> np.ndarray:
    """The seconds of wall time and of CPU time that `step` takes, the workers' included."""

    def clocks() -> np.ndarray:
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return np.array([time.perf_counter(), sum(sum(process.cpu_times()[:2]) for process in processes)])

    before = clocks()
    step()
    return clocks() - before


def deliveries(loads: pd.DataFrame, n_nights: int) -> Iterator[pd.DataFrame]:
    """The rows ``meter, time, load`` that arrive on each of the last nights of `loads`."""
    rng, n_days, n_meters = np.random.default_rng(0), len(loads) // _SLOTS, loads.shape[1]
    delays = rng.integers(1, 4, (n_days, n_meters)) * (rng.random((n_days, n_meters)) < LATE)
    delays[:-n_nights] = 0
    arrivals = np.arange(n_days)[:, None] + delays
    for day in range(n_days - n_nights, n_days):
        factors = np.where(arrivals == day, 1.0, np.nan)
        meters = np.flatnonzero(rng.random(n_meters) < CORRECTED)
        factors[day - rng.integers(1, 8, len(meters)), meters] = rng.uniform(0.8, 1.2, len(meters))
        week = slice((day - 7) * _SLOTS, (day + 1) * _SLOTS)
        table = (loads.iloc[week] * factors.repeat(_SLOTS, axis=0)[week]).round(3)
        yield table.rename_axis(index="time", columns="meter").unstack().dropna().rename("load").reset_index()


def prepare(folder: Path, history: pd.DataFrame, weather: pd.DataFrame) -> Path:
    """Make a store and an inbox, and return the job."""
    for role, table in {"load": history, "covariates": weather}.items():
        table.to_parquet(folder / "history.parquet")
        dkernel.ingest(folder / "history.parquet", folder / "fleet.zarr", role=role)
    (folder / "inbox").mkdir()
    (folder / "job.toml").write_text(JOB, encoding="utf-8")
    return folder / "job.toml"


def deliver(folder: Path, table: pd.DataFrame) -> None:
    """Put a file in the inbox, as if it had come a minute ago."""
    table.to_csv(folder / "day.csv", index=False)
    os.utime((folder / "day.csv").rename(folder / "inbox" / "day.csv"), (time.time() - 60,) * 2)


def disk_use(folder: Path) -> tuple[int, int]:
    """The bytes on disk and the count of files under `folder`, with hard links counted once."""
    found = {(status := path.stat()).st_ino: (status.st_blocks * 512, path.is_file()) for path in folder.rglob("*")}
    return sum(size for size, _ in found.values()), sum(is_file for _, is_file in found.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small fleet, to check the script")
    parser.add_argument("--meters", type=int, default=1024)
    arguments = parser.parse_args()
    n_meters, n_nights = (48, 3) if arguments.quick else (arguments.meters, _NIGHTS)
    loads, weather = scaled_fleet(n_meters)
    with TemporaryDirectory() as name, Local().start() as client:
        folder, nights = Path(name), []
        job = prepare(folder, loads.iloc[: -_SLOTS * n_nights], weather)
        train = np.min([cost(lambda: dkernel.train(job, client=client)) for _ in range(_TRAINS)], axis=0)
        for table in deliveries(loads, n_nights):
            deliver(folder, table)
            nights.append(cost(lambda: dkernel.nightly(job, client=client)))
        n_versions, (size, n_files) = len(dkernel.status(job).versions), disk_use(folder / "run" / "models")
    print(f"{n_meters} meters with a year of half-hours and three quantiles")
    print(f"each night {LATE:.0%} of them are 1 to 3 days late, and {CORRECTED:.0%} correct a day of the last week")
    for label, whole, night in zip(("wall", "CPU"), train, np.median(nights[-_TIMED_NIGHTS:], axis=0), strict=True):
        print(f"{label}: night {night:.1f} s, train {whole:.1f} s, ratio {night / whole:.2f} (target {TARGET:.2f})")
    print(f"{n_versions} versions: {size / n_meters / 1000:.0f} kB a meter (target {TARGET_KB}), {n_files} files")


if __name__ == "__main__":
    main()
