"""Weather by site and by issue time: what several stations gain, what forecasts of them cost, and the time."""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from distributed import Client

import dkernel
from benchmarks.common import FLEET_JOB, read, scaled_fleet
from benchmarks.nightly import cost
from dkernel.cluster.kinds.local import Local


def long(table: pd.DataFrame, name: str = "temperature") -> pd.DataFrame:
    """A table with a column a site as ``time, site, name``."""
    return table.rename_axis(index="time", columns="site").stack().dropna().rename(name).reset_index()


def backtest(folder: Path, loads: pd.DataFrame, weather: list[pd.DataFrame], text: str, client: Client) -> pd.DataFrame:
    """The scores of a backtest in a new store. Weather may have the columns ``site`` and ``issued``."""
    folder.mkdir()
    dkernel.ingest(loads, folder / "fleet.zarr", stamps="start")  # The data's times are labels of the local clock.
    for table in weather:
        columns = {f"{key}_column": key for key in ("site", "issued") if key in table}
        dkernel.ingest(table, folder / "fleet.zarr", role="covariates", stamps="start", **columns)
    head = 'store = "fleet.zarr"\noutput = "run"\n[data]\ncovariates = ["temperature"]\nholidays = "US"\n'
    (folder / "job.toml").write_text(head + text, encoding="utf-8")
    return dkernel.backtest(folder / "job.toml", client=client).scores


def stations(folder: Path, client: Client, start: str) -> None:
    """ISO New England's seven zones for a year from `start`, with their stations unmapped, and with their mean."""
    loads, air = (read(f"isone_zones/{name}.parquet").drop(columns="ISONE_CA") for name in ("load", "dry_bulb"))
    loads = loads[loads.index < pd.Timestamp(start) + pd.DateOffset(years=1)]
    air.columns = [f"station {number}" for number in range(air.shape[1])]
    # An irrelevant site is a real one's climate, with the weather of another station and other weeks.
    rng, climate = np.random.default_rng(0), air.groupby([air.index.month, air.index.hour]).transform("mean")
    weather, others = (air - climate).to_numpy(), {}
    for number in range(200):
        departures = np.roll(weather[:, rng.integers(7)], 24 * rng.integers(30, 1400))
        others[f"other {number}"] = (climate.iloc[:, rng.integers(7)] + departures + rng.normal(0, 5)).round()
    cases = {
        "their mean": air.mean(axis=1).rename("temperature").reset_index(),
        "all stations": long(air),
        "and 200 irrelevant sites": long(pd.concat([pd.DataFrame(others), air], axis=1)),
    }
    text, base = f"[backtest]\nstart = {start}\n", None
    for name, table in cases.items():
        rmse = backtest(folder / name, loads, [table], text, client)["rmse"]
        base = rmse if base is None else base
        print(f"isone_zones, {name}: geometric mean RMSE ratio {np.exp(np.log(rmse / base).mean()):.3f}", flush=True)


def issues(folder: Path, client: Client) -> None:
    """BigDEAL's three utilities in 2018, with day-ahead forecasts taken as issued at noon on the day before."""
    table = read("bigdeal2022/load_and_weather.parquet")
    issued = long(table.filter(like="_forecast").rename(columns=lambda name: name.removesuffix("_forecast")))
    issued["issued"] = issued["time"].dt.normalize() - pd.Timedelta(hours=12)
    loads, weather = table.filter(like="LDC").dropna(), [long(table.filter(regex=r"^T\d$")), issued]
    for setting in ("observed", "issued"):
        text = f'[forecast]\nquantiles = [0.1, 0.9]\n[backtest]\nstart = 2018-01-01\nweather = "{setting}"\n'
        scores = backtest(folder / setting, loads, weather, text, client)
        print(
            f"bigdeal2022, {setting}: MAPE {scores['mape'].mean():.2f}%, RMSE {scores['rmse'].round().tolist()}, "
            f"80% interval holds {scores['coverage_80'].mean():.1%} {scores['coverage_80'].round(3).tolist()}",
            flush=True,
        )


def scale(folder: Path, client: Client, n_meters: int) -> None:
    """Training homes over 100 sites, named by an attribute and learnt from history, against one site."""
    (loads, weather), rng = scaled_fleet(n_meters), np.random.default_rng(0)
    air = weather["temperature"].asfreq("1h")
    drift = pd.DataFrame(rng.normal(0, 6, (len(air), 100)), air.index).ewm(span=48).mean()
    sites = drift.add(air, axis=0).round(1).add_prefix("s")
    stations = pd.DataFrame({"meter": loads.columns, "station": rng.choice(sites.columns, n_meters)})
    cases = {"one site": "", "100 sites, named": 'site_by = "station"', "100 sites, learnt": ""}
    for name in ("one", "many"):
        dkernel.ingest(loads, folder / name / "fleet.zarr")
        dkernel.ingest(stations, folder / name / "fleet.zarr", role="meters")
    dkernel.ingest(weather, folder / "one/fleet.zarr", role="covariates")
    dkernel.ingest(long(sites), folder / "many/fleet.zarr", role="covariates", site_column="site")
    base = None
    for name, key in cases.items():
        job = folder / ("one" if name == "one site" else "many") / "job.toml"
        job.write_text(FLEET_JOB + key, encoding="utf-8")
        client.restart()
        wall, cpu = spent = cost(lambda job=job: dkernel.train(job, client=client))
        base = spent if base is None else base
        peak = max(client.run(_peak_megabytes).values())
        ratios = "{:.2f} and {:.2f}".format(*spent / base)
        print(f"{n_meters:,} meters, {name}: {wall:.0f} s, {cpu:.0f} s of CPU, ratios {ratios}; worker {peak:.0f} MB")


def _peak_megabytes() -> float:
    """From /proc, since a spawned process inherits its parent's ``ru_maxrss``."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["stations", "issues", "scale"])
    parser.add_argument("--meters", type=int, default=5000)
    parser.add_argument("--start", default="2016-01-01", help="of the stations' backtest")
    arguments = parser.parse_args()
    with TemporaryDirectory() as name, Local().start() as client:
        if "stations" in arguments.parts:
            stations(Path(name), client, arguments.start)
        if "issues" in arguments.parts:
            issues(Path(name), client)
        if "scale" in arguments.parts:
            scale(Path(name), client, arguments.meters)


if __name__ == "__main__":
    main()
