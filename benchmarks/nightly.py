"""The cost of an ordinary night, as a share of a tuned `train` on the same fleet and workers.

A night is all of `nightly`: ingesting a day's file, the checks, the refits and that night's share of
retunes, the gate, publishing, the forecast, the scores and the report.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import numpy as np
import psutil

import dkernel
from benchmarks.common import FLEET_JOB, scaled_fleet
from dkernel.cluster.local import Local

T = TypeVar("T")

TARGET = 1 / 3


def cost(step: Callable[[], T]) -> tuple[np.ndarray, T]:
    """The seconds of wall time and of CPU time that `step` takes, the workers' included, and its result."""

    def clocks() -> np.ndarray:
        processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
        return np.array([time.perf_counter(), sum(sum(process.cpu_times()[:2]) for process in processes)])

    before, result = clocks(), step()
    return clocks() - before, result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small fleet, to check the script")
    n_meters, n_nights = (96, 3) if parser.parse_args().quick else (512, 5)
    loads, weather = scaled_fleet(n_meters)
    with TemporaryDirectory() as name, Local().start() as client:
        folder, job, stop = Path(name), Path(name, "job.toml"), len(loads) - 48 * n_nights
        for role, table in {"load": loads.iloc[:stop], "covariates": weather}.items():
            table.to_parquet(folder / "history.parquet")
            dkernel.ingest(folder / "history.parquet", folder / "fleet.zarr", role=role)
        job.write_text(FLEET_JOB, encoding="utf-8")
        (folder / "inbox").mkdir()
        training, _ = cost(lambda: dkernel.train(job, client=client))
        nights, outcomes = [], Counter[str]()
        for first in range(stop, len(loads), 48):
            loads.iloc[first : first + 48].to_csv(folder / "inbox" / "day.csv")
            seconds, result = cost(lambda: dkernel.nightly(job, client=client))
            nights.append(seconds)
            outcomes.update(result.summary["training"]["outcomes"])
    # The first night after a train has nothing to learn from yet, so it is cheaper than an ordinary one.
    night = np.median(nights[1:], axis=0)
    print(f"{n_meters} meters with a year of half-hours; over {n_nights} nights: {dict(outcomes)}")
    for label, spent, whole in zip(("wall", "CPU"), night, training, strict=True):
        print(f"{label}: night {spent:.1f} s, train {whole:.1f} s, ratio {spent / whole:.2f} (target {TARGET:.2f})")


if __name__ == "__main__":
    main()
