"""The cost of an ordinary night, as a share of a tuned `train` on the same fleet and workers, and of screening.

A night is all of `nightly`: ingesting a day's file, the checks, the refits and that night's share of
retunes, the gate, publishing, the forecast, the scores and the report.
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
from distributed import Client

import dkernel
from benchmarks.common import FLEET_JOB, scaled_fleet
from dkernel.cluster.local import Local

TARGET, SCREENING = 1 / 3, 0.1
_TRAINS = 2


def cost(step: Callable[[], object]) -> np.ndarray:
    """The seconds of wall time and of CPU time that `step` takes, the workers' included."""

    def clocks() -> np.ndarray:
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return np.array([time.perf_counter(), sum(sum(process.cpu_times()[:2]) for process in processes)])

    before = clocks()
    step()
    return clocks() - before


def train_and_nights(
    loads: pd.DataFrame, weather: pd.DataFrame, text: str, n_nights: int, client: Client
) -> Iterator[np.ndarray]:
    """The `cost` of each of some trains of the job `text`, and then of each night."""
    with TemporaryDirectory() as name:
        folder, job, stop = Path(name), Path(name, "job.toml"), len(loads) - 48 * n_nights
        for role, table in {"load": loads.iloc[:stop], "covariates": weather}.items():
            table.to_parquet(folder / "history.parquet")
            dkernel.ingest(folder / "history.parquet", folder / "fleet.zarr", role=role)
        job.write_text(text, encoding="utf-8")
        (folder / "inbox").mkdir()
        for _ in range(_TRAINS):
            yield cost(lambda: dkernel.train(job, client=client))
        for first in range(stop, len(loads), 48):
            loads.iloc[first : first + 48].to_csv(folder / "day.csv")
            os.utime((folder / "day.csv").rename(folder / "inbox" / "day.csv"), (time.time() - 60,) * 2)
            yield cost(lambda: dkernel.nightly(job, client=client))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small fleet, to check the script")
    n_meters, n_nights = (96, 3) if parser.parse_args().quick else (512, 8)
    loads, weather = scaled_fleet(n_meters)
    with Local().start() as client:
        # The two jobs take turns, so that a slow spell hits both alike.
        jobs = [train_and_nights(loads, weather, FLEET_JOB + key, n_nights, client) for key in ("", "screen = false")]
        costs = np.array(list(zip(*jobs, strict=True)))
    # The first night after a train has nothing to learn from yet, so it is cheaper than an ordinary one.
    screened, plain = np.stack([costs[:_TRAINS].min(axis=0), np.median(costs[_TRAINS + 1 :], axis=0)], axis=1)
    print(f"{n_meters} meters with a year of half-hours")
    for label, (train, night), added in zip(("wall", "CPU"), screened.T, (screened / plain - 1).T, strict=True):
        print(f"{label}: night {night:.1f} s, train {train:.1f} s, ratio {night / train:.2f} (target {TARGET:.2f})")
        print(f"  screening adds {added[0]:.1%} to a train and {added[1]:.1%} to a night (target {SCREENING:.0%})")


if __name__ == "__main__":
    main()
