"""GEFCom2014's load and price tracks, through ingest, train and forecast with the shipped job files.

Before each task the store gains only what the contestants had been given by then.

Settings were chosen on 2009 and 2010 for load, and on four two-month spans before 4 July 2013 for price. The price
track was scored once. The load track was scored with and without the lasting part of ``blend``, which was adopted for
its gain on 2009 and 2010.
"""

import argparse
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from distributed import Client

import dkernel
from benchmarks.common import read
from dkernel.cluster.kinds.local import Local
from dkernel.metrics import coverage, pinball

LEVELS = np.arange(1, 100) / 100
TARGETS = {"load": 7.30, "price": 2.72}
HOUR = pd.Timedelta(hours=1)

Released = Callable[[pd.Timestamp], tuple[pd.DataFrame, pd.DataFrame]]
"""The readings and the covariates that were known at an origin."""


def load_track() -> tuple[Released, pd.DataFrame]:
    """The temperature is the mean of the six stations that best explain the load of 2005 to 2008."""
    table, tasks = (read(f"gefcom2014_load/{name}.parquet").shift(freq=-HOUR) for name in ("load", "tasks"))
    early = table.loc["2005":"2008"].astype(float)

    def misfit(station: str) -> float:
        hours = (rows for _, rows in early.groupby(early.index.hour))
        return sum(np.polyfit(rows[station], rows["LOAD"], 3, full=True)[1][0] for rows in hours)

    weather = table[sorted(table.filter(regex="^w"), key=misfit)[:6]].mean(axis=1).to_frame("temperature")
    load = table[["LOAD"]].dropna()
    return lambda origin: (load[: origin - HOUR], weather[: origin - HOUR]), tasks.rename(columns={"LOAD": "actual"})


def price_track() -> tuple[Released, pd.DataFrame]:
    """The two load forecasts were given for the target day too."""
    table = read("gefcom2014_price/price.parquet").set_axis(["total_load", "zonal_load", "price"], axis=1)
    # Every day has 24 rows; one of them bears the stamp of the row before it.
    table.index = pd.date_range(table.index[0], table.index[-1], freq="h", name="time")
    price, loads = table[["price"]], table.drop(columns="price")
    tasks = read("gefcom2014_price/tasks.parquet").rename(columns={"price": "actual"})
    return lambda origin: (price[: origin - HOUR], loads[: origin + 23 * HOUR]), tasks


def add_to_store(store: Path, readings: pd.DataFrame, covariates: pd.DataFrame) -> None:
    """Ingest two tables whose stamps are on a fixed clock, here called UTC."""
    readings.to_parquet(store.parent / "readings.parquet")
    covariates.to_parquet(store.parent / "covariates.parquet")
    dkernel.ingest(store.parent / "readings.parquet", store, timezone="UTC")
    dkernel.ingest(store.parent / "covariates.parquet", store, role="covariates", timezone="UTC")


def run(track: str, numbers: range, client: Client) -> None:
    """Print each task's pinball loss, and their mean."""
    released, tasks = {"load": load_track, "price": price_track}[track]()
    scores = []
    with tempfile.TemporaryDirectory() as folder:
        job = shutil.copy(Path(__file__).parent.parent / "jobs" / f"gefcom2014-{track}.toml", folder)
        since = None
        for number in numbers:
            actual = tasks.loc[tasks["task"] == number, "actual"]
            readings, covariates = released(actual.index[0])
            add_to_store(dkernel.load_job(job).store, readings[since:], covariates[since:])
            since = actual.index[0]
            dkernel.train(job, client=client)
            table = dkernel.forecast(job, client=client).read().set_index("time").tz_convert(None).loc[actual.index]
            loss = pinball(actual, table.filter(regex=r"^q0\."), LEVELS)
            scores.append((loss, coverage(actual, table["q0.1"], table["q0.9"])))
            print(f"{track} task {number}: {loss:.3f}", flush=True)
    loss, within = np.mean(scores, axis=0)
    print(
        f"{track}: mean pinball {loss:.3f} (target at most {TARGETS[track]:.2f}); {within:.1%} within the 80% interval"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--track", choices=list(TARGETS))
    parser.add_argument("--quick", action="store_true", help="the trial tasks 2 and 3 instead of tasks 4 to 15")
    options = parser.parse_args()
    with Local(workers=1).start() as started:
        for name in [options.track] if options.track else TARGETS:
            run(name, range(2, 4) if options.quick else range(4, 16), started)
