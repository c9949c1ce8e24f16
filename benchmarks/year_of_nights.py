"""365 nights of London homes under a gate closure, with faults and churn: disk, time and coverage by quarter."""

import argparse
import logging
import os
import time
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import dkernel
from benchmarks.common import FLEET_JOB, read
from benchmarks.nightly import cost
from dkernel.cluster.kinds.local import Local

JOB = f"""batch_size = 16
{FLEET_JOB}window = "120d"
[forecast]
gate_closure = "10:00"
quantiles = [0.1, 0.5, 0.9]
[nightly]
report = false
prune_forecasts_after = "30d"
prune_summaries_after = "30d"
prune_inbox_after = "30d"
"""
FIRST, DAY = pd.Timestamp("2013-02-20", tz="UTC"), pd.Timedelta(days=1)


def fleet(n_meters: int, days: pd.DatetimeIndex) -> pd.DataFrame:
    """The homes with the fullest readings. Every 45 nights one of them leaves, and another joins."""
    homes = read("london_lcl/load.parquet").asfreq("30min").tz_localize("UTC")[FIRST - 120 * DAY : days[-1] + 3 * DAY]
    turns = days[20::45]
    homes = homes[homes.count().nlargest(n_meters + len(turns)).index].astype(float).round(3)
    for number, day in enumerate(turns):
        homes.loc[day:, homes.columns[number]] = np.nan
        homes.loc[: day - pd.Timedelta(minutes=1), homes.columns[n_meters + number]] = np.nan
    return homes


def deliveries(homes: pd.DataFrame, days: pd.DatetimeIndex, faults: Counter[str]) -> Iterator[list[pd.DataFrame]]:
    """Each night's files. About one in five is late, in Wh and corrected later, spiked, partly dead, or lost."""
    rng, later = np.random.default_rng(0), list[pd.DataFrame]()
    for day in days:
        table = homes.loc[str(day.date())].dropna(axis=1, how="all")
        fault = str(
            rng.choice(["none", "late", "in Wh", "spike", "dead", "lost"], p=[0.8, 0.05, 0.03, 0.06, 0.04, 0.02])
        )
        files, later, sent = later, [table] * (fault in ("late", "in Wh")), table * (1000 if fault == "in Wh" else 1)
        if fault in ("spike", "dead"):
            rows, value = (rng.integers(len(sent)), 999_999) if fault == "spike" else (slice(None), 0)
            sent.iloc[rows, rng.integers(sent.shape[1])] = value
        faults[fault] += 1
        yield files + [sent] * (fault not in ("late", "lost"))


def megabytes(folder: Path) -> float:
    """Hard links count once."""
    return sum({stat.st_ino: stat.st_size for stat in map(Path.stat, folder.rglob("*"))}.values()) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=365)
    parser.add_argument("--meters", type=int, default=8)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    days, faults, rows = pd.date_range(FIRST, periods=arguments.nights), Counter[str](), []
    homes, weather = (
        fleet(arguments.meters, days),
        read("london_lcl/weather.parquet").groupby("time")[["temperature"]].mean(),
    )
    with TemporaryDirectory() as name, Local(workers=1).start() as client:
        store, inbox, job = (Path(name, part) for part in ("fleet.zarr", "inbox", "job.toml"))
        dkernel.ingest(homes[: FIRST - pd.Timedelta(minutes=1)].dropna(axis=1, how="all"), store)
        dkernel.ingest(weather.tz_localize("UTC"), store, role="covariates")
        job.write_text(JOB, encoding="utf-8")
        inbox.mkdir()
        for day, files in zip(days, deliveries(homes, days, faults), strict=True):
            for path in inbox.glob("done/*"):  # A day passes.
                os.utime(path, (path.stat().st_mtime - DAY.total_seconds(),) * 2)
            for number, table in enumerate(files):
                table.to_csv(path := inbox / f"{day:%F}-{number}.csv")
                os.utime(path, (time.time() - 60 + number,) * 2)
            results = []
            night = partial(dkernel.nightly, job, origin=(day + 2 * DAY).isoformat(), client=client)
            seconds = cost(lambda night=night, results=results: results.append(night()))[1]
            table = pd.read_parquet(results[0].summary["forecast"]["path"]).query("meter != 'total'")
            actual = (
                homes.loc[table["time"].min() : table["time"].max()]
                .stack()
                .reindex(pd.MultiIndex.from_frame(table[["time", "meter"]]))
                .to_numpy()
            )
            is_inside = ((table["q0.1"] <= actual) & (actual <= table["q0.9"]))[~np.isnan(actual)]
            sizes = {
                "store MB": megabytes(store),
                "output MB": megabytes(job.with_name("run")),
                "inbox MB": megabytes(inbox),
            }
            rows.append({"CPU s": seconds, **sizes, "inside": is_inside.sum(), "readings": len(is_inside)})
        damage = dkernel.verify(job)
    nights = pd.DataFrame(rows)
    quarters = nights.groupby(4 * nights.index // len(nights) + 1)
    summary = quarters[["CPU s"]].median().join(quarters[list(sizes)].last())
    print(summary.assign(coverage=quarters["inside"].sum() / quarters["readings"].sum()).round(3).to_string())
    print(
        f"The 80% interval held {nights['inside'].sum() / nights['readings'].sum():.1%}; damaged parts: {len(damage)}"
    )
    print(f"Nights by fault: {dict(faults)}")


if __name__ == "__main__":
    main()
