"""Work on one series, on two workers against one: tuning the total's 48 models, and a Monte Carlo of a slow kind."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from distributed import Client

import dkernel
from benchmarks.common import read
from dkernel.cluster.kinds.local import Local

JOB = """
store = "fleet.zarr"
output = "{output}"
[data]
covariates = ["Temperature"]
total = {total}
[forecast]
quantiles = []
[response]
samples = {samples}
[model]
kind = "online_svr"
"""
SMALL = "max_samples = 5\nvalidation = 4\npopulation = 2\ngenerations = 1"
# Smaller than the defaults, which would take ten minutes and leave even less of the work unsplit.
SEARCH = "population = 4\ngenerations = 2\nmax_samples = 300\nvalidation = 48"
FIXED = "epsilon = 0.03\nC = 3\nlengthscale = 6\nmax_samples = 25"


def write_job(folder: Path, name: str, model: str, *, total: bool = False, samples: int = 100_000) -> Path:
    """A job file with an output of its own."""
    path = folder / f"{name}.toml"
    path.write_text(JOB.format(output=name, total=str(total).lower(), samples=samples) + model)
    return path


def total_seconds(job: Path, client: Client) -> float:
    """The part of a `train` from the end of the meters' fits to the published version."""
    ends = {}
    dkernel.train(job, client=client, progress=lambda stage, done, total: ends.update({stage: time.perf_counter()}))
    return time.perf_counter() - ends["fit meters"]


def response_seconds(job: Path, client: Client) -> float:
    """The whole of a `response`."""
    start = time.perf_counter()
    assert dkernel.response(job, client=client).series["status"].tolist() == ["fitted"]
    return time.perf_counter() - start


def main(n_days: int, samples: int) -> None:
    """Victoria's demand is the only meter. The workers have run a small job before."""
    with TemporaryDirectory() as name:
        folder, table = Path(name), read("vic_elec/vic_elec.parquet")[: 48 * n_days]
        for column, role in {"Demand": "load", "Temperature": "covariates"}.items():
            table[[column]].rename(columns={"Demand": "victoria"}).to_parquet(folder / f"{role}.parquet")
            dkernel.ingest(folder / f"{role}.parquet", folder / "fleet.zarr", role=role)
        work: dict[str, tuple[Callable[[Path, Client], float], Path]] = {
            "The total's 48 models": (total_seconds, write_job(folder, "total", SEARCH, total=True)),
            f"A response of {samples:,} samples": (response_seconds, write_job(folder, "mc", FIXED, samples=samples)),
        }
        times: dict[str, list[float]] = {title: [] for title in work}
        for workers in (1, 2):
            with Local(workers=workers).start() as client:
                dkernel.train(write_job(folder, "warm", SMALL), client=client)
                for title, (measure, job) in work.items():
                    times[title].append(measure(job, client))
    for title, (one, two) in times.items():
        print(f"{title}: {one:.1f} s on one worker, {two:.1f} s on two: {one / two:.2f} times as fast (target: 1.7).")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to check that it runs")
    main(*(21, 1000) if parser.parse_args().quick else (365, 100_000))
