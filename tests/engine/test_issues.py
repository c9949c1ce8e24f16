"""Forecasts of the weather, by issue time."""

import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from dkernel import backtest, forecast, ingest, load_job, nightly, train
from dkernel.engine.covariates.issued import Moment, as_issued
from dkernel.engine.fleet import Fleet
from dkernel.forecasting.weather.issues import corrected, error_scores, latest
from dkernel.store.reader import Store
from tests.helpers import make_job

RNG = np.random.default_rng(0)
INDEX = pd.date_range("2024-01-01", "2024-05-01", freq="h", tz="UTC", inclusive="left", name="time")
DAILY = 4 * np.sin(2 * np.pi * (np.arange(len(INDEX)) - 9) / 24)
AIR = (10 + DAILY + pd.Series(RNG.normal(0, 20, len(INDEX)), INDEX).ewm(span=72).mean().clip(-7, 7)).rename(
    "temperature"
)
LOADS = (60 - 2 * AIR.resample("30min").interpolate() + RNG.normal(0, 0.3, 2 * len(INDEX) - 1)).to_frame("a")[
    :"2024-04-28"
]
JOB = (
    '[model]\nkind = "fixed_size"\nn_landmarks = 16\n[data]\ncovariates = ["temperature"]\n[nightly]\nreport = false\n'
)
JOB += "[forecast]\nquantiles = [0.1, 0.9]\n"


def archive(air=AIR, seed=0):
    """An issue at 18:00 each day for the next 36 hours, whose error grows with the lead."""
    rng, parts = np.random.default_rng(seed), []
    for issued in pd.date_range("2024-01-20T18:00", "2024-04-28T18:00", tz="UTC"):
        path = air[issued:][1:37]
        parts.append((path + rng.normal() * np.arange(len(path)) / 20).reset_index().assign(issued=issued))
    return pd.concat(parts)


def make(folder, air=AIR, issues=None, sites=None):
    store, issues = folder / "fleet.zarr", archive() if issues is None else issues
    ingest(LOADS, store)
    for number, site in enumerate(sites or [None]):
        ingest((air + number).reset_index(), store, role="covariates", site=site)
        own = issues.assign(temperature=issues["temperature"] + number)
        ingest(own, store, role="covariates", site=site, issued_column="issued")
    return store


def test_the_latest_issue_replaces_an_older_one_whole_whatever_their_steps():
    old = [[0] * 9, range(9), [1] * 9]
    table = np.hstack([old, [[1, 1], [2, 5], [2, 2]], [[np.inf], [0], [3]]])
    kept = latest(table[:, np.argsort(table[1], kind="stable")], bridge=4)
    assert dict(kept[1:].T.tolist()) == {0: 3, 2: 2, 5: 2, 6: 1, 7: 1, 8: 1}


def test_a_providers_bias_and_lateness_are_removed_and_plain_noise_is_left_alone():
    truth = AIR.to_numpy()[24 : 62 * 24].reshape(61, 24)
    late, noise = AIR.to_numpy()[23 : 62 * 24 - 1].reshape(61, 24) + 1.5, RNG.normal(0, 0.1, (61, 24))
    path, errors = corrected(late + noise, truth[1:], 3600)
    assert np.abs(path - truth[0]).mean() < 0.2 > np.abs(errors).mean()
    early = np.where(np.arange(24) < 3, truth[1:], np.nan)
    assert_allclose((corrected(truth + 2, early, 3600)[0] - truth[0])[[1, 9]], [0, 2], atol=0.1)
    assert_allclose(corrected(truth + noise, truth[1:], 3600)[0], (truth + noise)[0])


def test_the_scores_of_heavy_tailed_errors_are_those_of_their_distribution():
    errors = np.random.default_rng(0).laplace(size=(1, 4000, 24)) * np.linspace(1, 1.2, 24)
    assert_allclose(
        error_scores(errors, np.array([0.1, 0.5, 0.99]), 3600), np.log([0.2, 1, 50]) / np.sqrt(2), atol=0.05
    )


@pytest.mark.parametrize("sites", [None, ["north", "south"]])
def test_no_later_issue_and_no_later_observation_reaches_a_forecast(client, tmp_path, sites):
    origin, tables = pd.Timestamp("2024-04-26", tz="UTC"), []
    for name, change in {"true": 0, "spoilt": 1}.items():
        issues = archive()
        issues.loc[:, "temperature"] += change * 500 * (issues["issued"] > origin)
        make(tmp_path / name, AIR + change * 30 * (origin <= INDEX), issues, sites)
        table = backtest(make_job(tmp_path / name, JOB + "[backtest]\nstart = 2024-04-25"), client=client).read()
        tables.append(table[table["origin"] <= origin])
    assert_frame_equal(*tables, check_exact=True)

    train(job := tmp_path / "true/job.toml", origin="2024-04-25", client=client)
    again = forecast(job, origin="2024-04-26", client=client).read()
    assert_allclose(again[["forecast", "q0.1"]], tables[0][["forecast", "q0.1"]][48:], rtol=1e-5)


def test_a_backtest_says_which_weather_it_used_and_its_intervals_allow_for_the_error(client, tmp_path):
    make(tmp_path)
    issued, observed = (
        backtest(make_job(tmp_path, f'{JOB}[backtest]\nstart = 2024-03-15\nweather = "{key}"', name=key), client=client)
        for key in ("both", "observed")
    )
    assert (issued.issued, observed.issued) == ({"temperature": 1}, {"temperature": 0})
    assert issued.scores["rmse_observed"].item() == observed.scores["rmse"].item()
    assert issued.scores["weather_cost"].item() > 2
    assert 0.72 < issued.scores["coverage_80"].item() < 0.88
    width = issued.read().eval("`q0.9` - `q0.1`").to_numpy().reshape(-1, 48).mean(axis=0)
    assert width[-1] > 2 * width[0]


def test_the_inbox_builds_an_archive_and_a_live_night_sees_a_file_that_came_after_its_origin(client, tmp_path):
    shift = pd.Timestamp.now("UTC").floor("h") - pd.Timedelta(hours=2) - pd.Timestamp("2024-04-28", tz="UTC")
    air, store = AIR.shift(freq=shift), tmp_path / "fleet.zarr"
    ingest(LOADS[:"2024-04-27"].shift(freq=shift), store)
    ingest(air[: 118 * 24].reset_index(), store, role="covariates")
    (tmp_path / "inbox").mkdir()
    (air[118 * 24 :] + 3).to_csv(tmp_path / "inbox/weather.csv")
    os.utime(tmp_path / "inbox/weather.csv", (arrived := int(time.time()) - 5,) * 2)
    result = nightly(make_job(tmp_path, JOB), client=client)
    assert result.problem is None and result.summary["forecast"]["sources"] == {"fixed_size": 1}
    issues = Store(store).issues("temperature")
    assert set(issues[0]) == {arrived} and Store(store).history("temperature")[0, -1] <= arrived < issues[1, 0]

    ingest((air - 1).reset_index(), store, role="covariates")
    assert_allclose(Store(store).issues("temperature")[:, : issues.shape[1]][0], arrived)
    before = pd.read_parquet(result.summary["forecast"]["path"])["forecast"]
    assert (forecast(tmp_path / "job.toml", client=client).read()["forecast"] - before)[8:].mean() > 6


def test_a_forecast_that_was_issued_in_time_is_not_replaced_once_its_time_is_up(client, tmp_path):
    shift = pd.Timestamp.now("UTC").floor("h") - pd.Timedelta(hours=20) - pd.Timestamp("2024-04-28", tz="UTC")
    ingest(LOADS[:"2024-04-27"].shift(freq=shift), store := tmp_path / "fleet.zarr")
    ingest(AIR.shift(freq=shift).reset_index(), store, role="covariates")
    path = Path(nightly(job := make_job(tmp_path, JOB), client=client).summary["forecast"]["path"])
    os.utime(path, (time.time() - 18 * 3600,) * 2)
    record = path.read_bytes()
    ingest((AIR + 1).shift(freq=shift).reset_index(), store, role="covariates")
    assert not nightly(job, client=client).summary["forecast"]["issued"] and path.read_bytes() == record


def test_one_regional_forecast_serves_every_station_without_its_offset(client, tmp_path):
    ingest(LOADS, store := tmp_path / "fleet.zarr")
    ingest((AIR + 3).reset_index(), store, role="covariates", site="city")
    ingest(archive(), store, role="covariates", issued_column="issued")
    result = backtest(make_job(tmp_path, JOB + "[backtest]\nstart = 2024-04-20"), client=client)
    assert result.issued == {"temperature": 1} and abs(result.read().eval("forecast - actual").mean()) < 1.5


def test_each_origin_gets_the_right_one_of_ercots_overlapping_issues(real_data, tmp_path):
    table, store = pd.read_parquet(real_data / "ercot/weather_forecasts.parquet"), tmp_path / "fleet.zarr"
    ingest(pd.read_parquet(real_data / "ercot/load.parquet")[-6000:], store)
    ingest(
        real_data / "ercot/weather_forecasts.parquet",
        store,
        role="covariates",
        site_column="city",
        issued_column="issued",
    )
    fleet = Fleet(load_job(make_job(tmp_path, '[data]\ncovariates = ["tempC"]')))
    assert len(np.unique(fleet.store.issues("tempC", "Houston")[0])) == table["issued"].nunique() == 85
    own = table[table["city"] == "Houston"].sort_values("issued")
    for origin in pd.date_range(own["issued"].min().ceil("D"), own["issued"].max(), freq="D"):
        expected = own[own["issued"] <= origin].groupby("time")["tempC"].last()[origin:][:16]
        tick = fleet.grid.tick(origin.isoformat(), "origin")
        moment = Moment(tick, tick, tick + 72, tick * 3600)
        found = as_issued(
            fleet.covariates, "tempC", "Houston", span=(fleet.store.first, fleet.store.stop), moment=moment
        )
        assert found.values[expected.index.as_unit("s").asi8 // 3600 - tick].tolist() == expected.tolist()
