"""Planted daily shapes, and the Swiss households' clusters against their heating survey and as groups.

The generated meters have London's temperatures of 2013. Their size, heating strength, threshold and heating hours are
random and unrelated to their shape. The backtest of clusters takes every sixth home, and the last two weeks.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.stats import chi2_contingency
from sklearn.metrics import adjusted_rand_score

import dkernel
from benchmarks.common import data_folder, read
from benchmarks.planted_shapes import planted_shapes
from dkernel.analysis.profiles.clustering import cluster_shapes
from dkernel.workflows.profiles.command import ProfilesResult


def make_job(folder: Path, loads: pd.DataFrame, temperature: pd.Series, text: str) -> Path:
    """A store of zone-aware loads and temperatures, and a job on it."""
    for role, table in {"load": loads, "covariates": temperature.to_frame("temperature")}.items():
        table.to_parquet(folder / "table.parquet")
        dkernel.ingest(folder / "table.parquet", folder / "fleet.zarr", role=role)
    (folder / "job.toml").write_text(
        f'store = "fleet.zarr"\noutput = "run"\n[data]\ncovariates = ["temperature"]\n{text}'
    )
    return folder / "job.toml"


def planted(n_meters: int) -> None:
    """Under London's temperatures of 2013."""
    temperature = read("london_lcl/dtou_aggregate_2013.parquet").tz_localize("UTC")["Temperature"].astype(float)
    loads, truth = planted_shapes(n_meters, temperature)
    with TemporaryDirectory() as folder:
        found = dkernel.profiles(make_job(Path(folder), loads, temperature, ""), workers=1).clusters.astype(int)
    means = loads.groupby(loads.index.time).mean().T.to_numpy()
    print(f"Planted shapes, {n_meters} meters: adjusted Rand index (target 0.9)")
    print(f"  typical profiles, {found.nunique()} clusters chosen: {adjusted_rand_score(truth, found):.2f}")
    print(f"  mean profiles, told that there are 4: {adjusted_rand_score(truth, cluster_shapes(means, 4, 0)[0]):.2f}")


def swiss(every: int, text: str = "", backtest: bool = False) -> ProfilesResult:
    """The profiles of one Swiss home in `every`."""
    loads = read("swiss_households/load.parquet").iloc[:, ::every].tz_localize("Europe/Zurich")
    air = read("swiss_households/weather.parquet")["TEMP"].tz_localize("Europe/Zurich")
    air = air.resample("1h").mean().reindex(loads.index[::4]).interpolate(limit_direction="both")
    with TemporaryDirectory() as folder:
        return dkernel.profiles(make_job(Path(folder), loads, air, text), backtest=backtest, workers=1)


def against_survey(every: int) -> None:
    """The two common answers of the heating survey, by cluster."""
    result = swiss(every)
    survey = pd.read_parquet(data_folder() / "swiss_households/meters.parquet").set_index("meter")["heating_type"]
    both = pd.concat([result.clusters, survey[survey.isin(["heat pump", "electric heating"])]], axis=1).dropna()
    table = pd.crosstab(both["cluster"], both["heating_type"])
    test = chi2_contingency(table, correction=False)
    print(f"Swiss homes: {result.statuses}", result.scores.round(2), table, sep="\n")
    print(f"Cramér's V {np.sqrt(test.statistic / len(both)):.2f}, chi-squared p {test.pvalue:.1g}")
    print(result.representatives.query("group == 'total'").round(2))


def as_groups(every: int) -> None:
    """Clusters from the first five weeks, and a backtest of the last two."""
    result = swiss(every, '[backtest]\nstart = 2018-12-03\n[profiles]\nattribute = "cluster"', backtest=True)
    print(f"The total of {len(result.clusters)} Swiss homes in {result.clusters.nunique()} clusters, a day ahead")
    print(result.comparison[["mae", "rmse"]].round(2))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    quick = parser.parse_args().quick
    planted(24 if quick else 200)
    against_survey(12 if quick else 1)
    as_groups(40 if quick else 6)
