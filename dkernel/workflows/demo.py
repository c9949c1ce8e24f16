"""`dkernel demo`: the whole main job on a generated fleet."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import cast

import numpy as np
from distributed import Client

from dkernel.cluster.runner import Progress
from dkernel.engine.connect import ClusterFile, running
from dkernel.errors import InputError
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.workflows.backtest.command import BacktestResult, backtest
from dkernel.workflows.forecast import ForecastResult, forecast
from dkernel.workflows.ingest.command import ingest
from dkernel.workflows.profiles.command import profiles
from dkernel.workflows.report.command import ReportResult, report
from dkernel.workflows.response.command import response
from dkernel.workflows.train import TrainResult, train

_TIMEZONE = "Europe/London"
_MARK = "# Written by `dkernel demo` for a GENERATED fleet: no real meter is behind its figures."
_JOB = f"""{_MARK}
# For your own data, copy this file without its first line. Relative paths count from its folder.
store = "fleet.zarr"
output = "run"

[data]
covariates = ["temperature", "sunshine"]  # names in the store; they must cover the horizon
holidays = "GB-ENG"                       # country or country-subdivision
group_by = ["tariff"]                     # meter attributes; each group's sum is forecast too
total = true                              # and the sum of all meters

[model]
kind = "auto"

[forecast]
horizon = "1d"  # a local day; also "30min", "24h", "7d"
delay = "0h"    # readings arrive this late
quantiles = [0.1, 0.5, 0.9]

[backtest]
start = 2025-10-20  # first origin, at local midnight; runs to the end of the readings
refit = "never"     # or "7d"

[response]
variable = "temperature"
level = "groups"  # or "all", for every meter too

[profiles]
clusters = "auto"
"""


@dataclass(frozen=True)
class DemoResult:
    """The job file that the demo left, and the result of each of its steps."""

    job: Path
    backtest: BacktestResult
    train: TrainResult
    forecast: ForecastResult
    report: ReportResult


def demo(
    folder: str | PathLike[str] = "dkernel-demo",
    *,
    client: Client | None = None,
    cluster: ClusterFile | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> DemoResult:
    """Generate meter files in `folder`, then ingest, backtest, train, forecast, explain and report on them.

    The folder must be new, empty or an earlier demo's. See `train` for the other parameters.
    """
    home = Path(folder).absolute()
    job = _claim(home)
    _generate(home)
    with running(client, cluster, workers, progress) as runner:
        shared = cast("Client", runner)  # A bare client would lose what keeps the cluster in workers.
        tested = backtest(job, client=shared, progress=progress)
        trained = train(job, client=shared, progress=progress)
        ahead = forecast(job, output=home / "forecast.csv", client=shared, progress=progress)
        response(job, client=shared, progress=progress)
        profiles(job, client=shared, progress=progress)
    written = report(job, title="Load report: a generated fleet")
    return DemoResult(job, tested, trained, ahead, written)


def _claim(home: Path) -> Path:
    """Write the job file, unless that could harm someone's work."""
    job = home / "job.toml"
    if job.is_file() and job.read_bytes() == _JOB.encode():
        return job
    if home.is_file() or (home.is_dir() and any(home.iterdir())):
        raise InputError(f"{home} holds files that the demo did not write, or has changed. Give it a new folder.")
    home.mkdir(parents=True, exist_ok=True)
    job.write_bytes(_JOB.encode())
    return job


def _generate(home: Path) -> None:
    fleet = generate_fleet(32, "2025-05-01", "2025-11-10", _TIMEZONE)
    # As in any real fleet, one meter has a gap, one is new, one has gone silent and one is stuck.
    loads, day = fleet.loads.copy(), 48
    loads.iloc[100 * day : 104 * day, 0] = loads.iloc[: -3 * day, 1] = loads.iloc[-12 * day :, 4] = np.nan
    loads.iloc[:, 8] = 0.0
    for name, table in {"loads": loads, "weather": fleet.weather, "meters": fleet.meters}.items():
        table.to_csv(home / f"generated-{name}.csv")
    store = home / "fleet.zarr"
    ingest(home / "generated-loads.csv", store, timezone=_TIMEZONE, unit="kWh")
    ingest(home / "generated-weather.csv", store, role="covariates")
    ingest(home / "generated-meters.csv", store, role="meters")
