"""Where the time of a default `train` goes, by sampling the stacks of its workers."""

import argparse
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path

from distributed import Worker

import dkernel
from benchmarks.common import scaled_fleet
from dkernel.cluster.local import Local

# The innermost frame of ours decides what a sample counts as.
PARTS = {
    "kernel blocks and Gram matrices": ("kernels/", "solvers/nystroem"),
    "small linear algebra": ("solvers/",),
    "features": ("forecasting/features", "forecasting/lookback", "forecasting/kinds/direct", "forecasting/plan"),
    "reading and writing": ("store/",),
    "other": ("",),
}


def start_sampling(dask_worker: Worker) -> None:
    counts = dask_worker.samples = Counter()

    def sample() -> None:
        while True:
            time.sleep(0.005)
            for thread in list(dask_worker.active_threads):
                frame = sys._current_frames().get(thread)
                while frame is not None and not frame.f_globals.get("__name__", "").startswith("dkernel."):
                    frame = frame.f_back
                if frame is not None:
                    module = frame.f_globals["__name__"].removeprefix("dkernel.").replace(".", "/")
                    counts[next(part for part, paths in PARTS.items() if module.startswith(paths))] += 1

    threading.Thread(target=sample, daemon=True).start()


def main(n_meters: int) -> None:
    with tempfile.TemporaryDirectory() as name, Local(workers=2).start() as client:
        folder = Path(name)
        for role, table in zip(("load", "covariates"), scaled_fleet(n_meters), strict=True):
            table.to_parquet(folder / "in.parquet")
            dkernel.ingest(folder / "in.parquet", folder / "fleet.zarr", role=role)
        job = folder / "job.toml"
        job.write_text('store = "fleet.zarr"\noutput = "run"\n[data]\ncovariates = ["temperature"]\n')
        client.run(start_sampling)
        start = time.perf_counter()
        dkernel.train(job, client=client)
        print(f"train of {n_meters} meter-years on two workers: {time.perf_counter() - start:.1f} s")
        counts = sum(client.run(lambda dask_worker: dask_worker.samples).values(), Counter())
    for part in PARTS:
        print(f"  {counts[part] / counts.total():4.0%}  {part}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--meters", type=int, default=200)
    main(parser.parse_args().meters)
