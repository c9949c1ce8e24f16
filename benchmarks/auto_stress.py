"""The default model under stress: irrelevant covariates, seeds, a heat wave, a new electric car, solar roofs."""

import argparse
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from distributed import Client
from scipy.signal import lfilter

import dkernel
from benchmarks.common import read
from benchmarks.yardstick import yardstick
from dkernel.cluster.kinds.local import Local

HEAT_WAVE = slice("2014-01-14", "2014-01-17")
CAR_KWH, CAR_HOURS = 3.5, (1, 2, 3)


def backtest(
    client: Client, load: pd.DataFrame, weather: pd.DataFrame | None, region: str, start: object, extra: str = ""
) -> pd.DataFrame:
    """Day-ahead forecasts from one fit, indexed by time. `extra` is the top of the job file."""
    with TemporaryDirectory() as name:
        store, job = Path(name, "fleet.zarr"), Path(name, "job.toml")
        dkernel.ingest(load.rename_axis("time").reset_index(), store, timezone="UTC")
        if weather is not None:
            dkernel.ingest(weather.rename_axis("time").reset_index(), store, role="covariates")
        job.write_text(
            f'store = "fleet.zarr"\noutput = "run"\n{extra}\n[data]\nholidays = "{region}"\n'
            f"covariates = {[] if weather is None else list(weather)}\n[forecast]\nquantiles = [0.1, 0.9]\n"
            f'[backtest]\nstart = {pd.Timestamp(start):%Y-%m-%d}\nrefit = "never"\n',
            "utf-8",
        )
        return dkernel.backtest(job, client=client).read().set_index("time").tz_convert(None)


def rmse(table: pd.DataFrame) -> float:
    """The geometric mean over the meters."""
    squares = ((table["forecast"] - table["actual"]) ** 2).groupby(table["meter"], observed=True).mean()
    return float(np.exp(np.log(squares).mean() / 2))


def irrelevant_covariates(index: pd.DatetimeIndex, seed: int) -> pd.DataFrame:
    """White noise, a drift of hours, one with a daily cycle, a random walk, and a drift with a yearly cycle."""
    rng, days = np.random.default_rng(seed), ((index - index[0]) / pd.Timedelta(days=1)).to_numpy()

    def drift(memory_days: float) -> np.ndarray:
        values = lfilter([1], [1, -np.exp(-days[1] / memory_days)], rng.normal(size=len(days)))
        return values / values.std()

    daily, yearly = np.sin(2 * np.pi * days), 1.5 * np.sin(2 * np.pi * days / 365 + 1)
    columns = [drift(1e-3), drift(0.25), drift(2) + daily, drift(1e6), drift(1) + yearly]
    return pd.DataFrame({f"other_{number}": values for number, values in enumerate(columns)}, index)


def irrelevant(client: Client) -> None:
    """Five months of Victoria's history and the two months after, from three starts."""
    fleet = yardstick().public_fleet("victoria")
    for seed, first in enumerate(pd.to_datetime(["2013-08-01", "2014-01-01", "2014-05-01"])):
        start = first + pd.DateOffset(months=5)
        load = fleet.load[first : start + pd.DateOffset(months=2)].iloc[:-1]
        weather = fleet.temperature[load.index].to_frame()
        plain, noisy = (
            rmse(backtest(client, load, given, fleet.region, start))
            for given in (weather, weather.join(irrelevant_covariates(load.index, seed)))
        )
        print(f"From {first:%Y-%m}, five irrelevant covariates change the RMSE by {noisy / plain - 1:+.1%}")


def victoria(client: Client) -> None:
    """The yardstick's year with five seeds, and within it the heat wave and the week of Christmas."""
    fleet, errors = yardstick().public_fleet("victoria"), []
    for seed in range(5):
        table = backtest(client, fleet.load, fleet.temperature.to_frame(), fleet.region, "2014-01-01", f"seed = {seed}")
        hot, christmas = table.loc[HEAT_WAVE], table.loc["2014-12-24":]
        peaks = hot[["forecast", "actual"]].resample("1D").max()
        misses = (100 * (peaks["forecast"] / peaks["actual"] - 1)).round(1).tolist()
        covered = hot["actual"].between(hot["q0.1"], hot["q0.9"]).mean()
        mape = (christmas["forecast"] / christmas["actual"] - 1).abs().mean()
        errors.append(rmse(table))
        print(f"Seed {seed}: RMSE {errors[-1]:.1f}; peaks {misses}%, {covered:.0%} covered; Christmas MAPE {mape:.1%}")
    print(f"The seeds' RMSEs differ by {max(errors) / min(errors) - 1:.1%}")


def car(client: Client) -> None:
    """Twelve London homes start to charge a car every night, on the first test day."""
    fleet = yardstick().public_fleet("london")
    fleet = replace(fleet, load=fleet.load.iloc[:, :12])
    index, weather = fleet.load.index, fleet.temperature.to_frame()
    start = index[fleet.split]
    charging = pd.Series(CAR_KWH * (index.hour.isin(CAR_HOURS) & (index >= start)), index)
    without, with_car = (
        backtest(client, load, weather, fleet.region, start)["forecast"].groupby("time").mean()
        for load in (fleet.load, fleet.load.add(charging, axis=0))
    )
    shares = ((with_car - without)[charging[start:] > 0] / CAR_KWH).resample("1D").mean()
    print(
        "The car's share in the forecast, by days since it came:", {d: f"{shares.iloc[d]:.0%}" for d in (3, 5, 7, 21)}
    )


def solar(client: Client) -> None:
    """The last eight weeks of nine homes' net load. The last input is the mean generation of the other eight."""
    load, weather, generation = (read(f"solar_homes/{name}.parquet") for name in ("net_load", "weather", "pv"))
    homes, start = load.iloc[:, ::2], load.index[-1] - pd.Timedelta(weeks=8)
    inputs = {
        "temperature": weather.iloc[:, :1],
        "and irradiance": weather.drop(columns="outdoor_relative_humidity"),
        "and nearby generation": weather.iloc[:, :1].assign(sunshine=generation.iloc[:, 1::2].mean(axis=1)),
    }
    plain = rmse(backtest(client, homes, None, "US-CA", start))
    for name, covariates in inputs.items():
        error = rmse(backtest(client, homes, covariates, "US-CA", start))
        print(f"RMSE over that with no covariate, {name}: {error / plain:.3f}")


STUDIES = {study.__name__: study for study in (irrelevant, victoria, car, solar)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    with Local(workers=1).start() as connected:
        for chosen in parser.parse_args().studies:
            STUDIES[chosen](connected)
