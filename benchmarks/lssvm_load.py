"""Espinoza's and Moret's comparisons on real load: each kind fitted once, then run over the weeks that follow.

Espinoza's has hourly readings with the true temperature, 24 lags, one fit on 2013, and the next eight weeks. Moret's
forecasts New South Wales five minutes ahead with the price known, over the last of eight weeks.
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import read
from dkernel.forecasting.clock import Clock
from dkernel.forecasting.evaluation.metrics import rmse
from dkernel.forecasting.kinds import kind_class
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import Grid, Span

Models = dict[str, tuple[str, dict[str, Any]]]

ESPINOZA: Models = {name: (name, {"lags": 24}) for name in ("arx", "narx", "ar_narx", "pl_narx", "pl_ar_narx")}
MORET: Models = {
    "persistence": ("persistence", {}),
    "AR(12)": ("ar", {"day_lags": ()}),
    "SVR": ("svr", {}),
    "LS-SVR": ("lssvr", {}),
    "RR": ("reduced", {"selection": "random"}),
    "rRR": ("reduced", {"selection": "ranked"}),
    "IRR": ("reduced", {}),
    "IRR + WV": ("adaptive", {}),
    "IRR + GPK": ("adaptive", {"method": "gpk"}),
    "ARX": ("arx", {}),
}


def errors(table: pd.DataFrame, region: str, n_test: int, horizon: str, models: Models) -> pd.Series:
    """Each model's RMSE over the last `n_test` rows of a table of the load and its covariates."""
    grid = Grid(int((table.index[1] - table.index[0]).total_seconds()), str(table.index.tz))
    first, split, spans = (
        int(table.index[0].timestamp()) // grid.step,
        len(table) - n_test,
        (Span.parse(horizon), Span(0)),
    )
    load, covariates = (
        table.iloc[:, 0].to_numpy(float),
        {name: table[name].to_numpy(float) for name in table.columns[1:]},
    )
    known = {name: values[:split] for name, values in covariates.items()}
    past = Plan.training(Clock.over(grid, first, first + split, region), known, *spans, first + split)
    origins = first + np.arange(split, len(table), grid.steps(spans[0]))
    future = Plan.forecasting(Clock.over(grid, first, first + len(table), region), covariates, *spans, origins)
    scores = {}
    for label, (name, keys) in models.items():
        kind = kind_class(name)(**keys)
        state = kind.fit(load[:split], past, np.random.default_rng(0)).state
        scores[label] = rmse(load[future.target], kind.predict(state, load, future))
    return pd.Series(scores)


def hourly_series() -> Iterator[tuple[str, pd.DataFrame, str]]:
    victoria = read("vic_elec/vic_elec.parquet")[["Demand", "Temperature"]]
    yield "Victoria", victoria.resample("h").mean().loc["2013":"2014-02-25"], "AU-VIC"
    weather = read("london_lcl/weather.parquet")["temperature"].groupby(level=0).mean()
    homes = pd.concat([read("london_lcl/load.parquet").mean(axis=1), weather], axis=1, sort=True).resample("h").mean()
    yield "London, mean home", homes.interpolate().loc["2013":"2014-02-25"].tz_localize("UTC"), "GB-ENG"


def main(quick: bool) -> None:
    print("RMSE over that of ARX: a year of hourly readings, then eight weeks")
    for name, table, region in hourly_series():
        for horizon in ("1h", "24h"):
            scores = errors(table.tail(1000) if quick else table, region, 168 * (1 if quick else 8), horizon, ESPINOZA)
            print(f"{name}, {horizon}: ARX {scores['arx']:.4g};", (scores / scores["arx"]).iloc[1:].round(3).to_dict())
    aemo = read("aemo_5min/nsw_2025.parquet").shift(-1, freq="5min").tz_localize("Etc/GMT-10")
    scores = errors(aemo.tail(3500) if quick else aemo, "AU-NSW", 288 * (1 if quick else 7), "5min", MORET)
    print("New South Wales, 5 minutes ahead over the last week, RMSE in MW:", scores.round(1).to_dict())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to check the script")
    main(parser.parse_args().quick)
