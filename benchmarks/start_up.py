"""What a small job waits for: a forecast of eight meters beside its libraries' imports, and numba's first compiling."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import dkernel
from benchmarks.common import FLEET_JOB, scaled_fleet, seconds

IMPORTS = "import pandas, pyarrow, scipy, zarr"
ONLINE_FIT = "import numpy, dkernel; X = numpy.eye(9); dkernel.OnlineSVR().fit(X, X[0]).partial_fit(X, X[1])"


def python(*arguments: object, **variables: str) -> None:
    """Run a process that keeps its bytecode, as an installed package does."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    subprocess.run([sys.executable, *map(str, arguments)], env=environment | variables, check=True, capture_output=True)


def small_forecast(folder: Path) -> None:
    loads, weather = scaled_fleet(8)
    dkernel.ingest(loads.loc[:"2013-12-15"], store=folder / "fleet.zarr")
    dkernel.ingest(weather, store=folder / "fleet.zarr", role="covariates")
    (job := folder / "job.toml").write_text(FLEET_JOB, "utf-8")
    dkernel.train(job)
    runs = partial(python, "-m", "dkernel", "forecast", job), partial(python, "-c", IMPORTS)
    seconds(*runs, repeats=1)
    ours, imports = seconds(*runs)
    print(f"Eight meters and their total: {ours:.2f} s, {ours / imports:.2f} times `{IMPORTS}` (target 2 at most).")


def first_online_fit(folder: Path) -> None:
    run = partial(python, "-c", ONLINE_FIT, NUMBA_CACHE_DIR=str(folder / "numba"))
    first, second = seconds(run, run, repeats=1)
    print(f"The online SVR's first use compiles for {first - second:.1f} s; a later one takes {second:.1f} s in all.")


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        small_forecast(Path(name))
        first_online_fit(Path(name))
