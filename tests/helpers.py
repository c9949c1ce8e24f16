"""Building stores, jobs and plans for tests."""

import subprocess
import sys
from pathlib import Path

import numpy as np

import dkernel
from dkernel.cluster.runner import Runner
from dkernel.engine.forecast.output import ForecastTable
from dkernel.forecasting.clock import Clock
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import Grid, Span

ROOT = Path(__file__).parent.parent


def make_store(folder, loads, weather=None, meters=None):
    """Ingest wide, zone-aware frames into ``folder/fleet.zarr``."""
    folder.mkdir(parents=True, exist_ok=True)
    for role, table in {"load": loads, "covariates": weather, "meters": meters}.items():
        if table is not None:
            table.to_parquet(folder / f"{role}.parquet")
            dkernel.ingest(folder / f"{role}.parquet", folder / "fleet.zarr", role=role)
    return folder / "fleet.zarr"


def make_job(folder, text="", store="fleet.zarr", name="job"):
    """A job file in `folder` whose output is ``folder/run-<name>``."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.toml"
    path.write_text(f"store = '{store}'\noutput = 'run-{name}'\n{text}")
    return path


def make_plans(index, n_train, horizon="1d", delay="0h", covariates=None, origins=None, region=None):
    """Training and forecasting plans over a regular, zone-aware index. `origins` are positions."""
    grid = Grid(int((index[1] - index[0]).total_seconds()), str(index.tz))
    first, covariates = int(index[0].timestamp()) // grid.step, covariates or {}
    spans, past = (Span.parse(horizon), Span.parse(delay)), {k: v[:n_train] for k, v in covariates.items()}
    ticks = first + np.array([n_train] if origins is None else origins)
    return (
        Plan.training(Clock.over(grid, first, first + n_train, region), past, *spans, first + n_train),
        Plan.forecasting(Clock.over(grid, first, first + len(index), region), covariates, *spans, ticks),
    )


def run_cli(*args, **options):
    """Run the command in a process of its own."""
    return subprocess.run([sys.executable, "-m", "dkernel", *map(str, args)], capture_output=True, text=True, **options)


def snapshot(folder):
    """Every file under `folder`, with its content."""
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def final_blocks(made):
    """The reconciled forecasts of a `FleetForecast`: a batch of meters at a time, and the groups last."""
    return ForecastTable([made], "model", Runner()).blocks()
