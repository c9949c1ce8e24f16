"""Covariates by site, and a job's own holidays."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dkernel
from dkernel import InputError, backtest, forecast, ingest, load_job, nightly, train
from dkernel.cluster.runner import Runner
from dkernel.engine.covariates.source import Covariates
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.driver import forecast_fleet
from dkernel.engine.window import forecast_window, training_window
from dkernel.forecasting.weather.blends import learn_weights
from dkernel.job.data import Data
from dkernel.store.covariates import cache
from dkernel.store.reader import Store
from tests.helpers import final_blocks, make_job

RNG = np.random.default_rng(0)
INDEX = pd.date_range("2024-01-01", "2024-04-12", freq="h", tz="UTC", inclusive="left", name="time")
END, DAILY = "2024-04-10", 3 * np.sin(2 * np.pi * (INDEX.hour.to_numpy() - 9) / 24)


def weather():
    return 8 + DAILY + pd.Series(RNG.normal(0, 25, len(INDEX)), INDEX).ewm(span=72).mean().clip(-9, 9)


AIR = pd.DataFrame({f"s{number:02d}": weather() for number in range(40)})
AIR["s39"] = AIR["s00"] + 2 + 0.1 * (AIR["s39"] - 8)  # a neighbour of s00
FELT = {"a": AIR["s00"], "b": AIR["s35"], "c": 0.7 * AIR["s05"] + 0.3 * AIR["s06"]}
LOADS = (40 - 1.5 * pd.DataFrame(FELT) + RNG.normal(0, 0.3, (len(INDEX), 3)))[:END]
METERS = pd.DataFrame({"meter": list("abc"), "station": ["s00", "s35", None], "tariff": ["flat", "spot", "spot"]})
JOB = (
    '[model]\nkind = "fixed_size"\nn_landmarks = 16\n[nightly]\nreport = false\n[data]\ncovariates = ["temperature"]\n'
)


def long(table, name="temperature"):
    return table.rename_axis(columns="site").stack().dropna().rename(name).reset_index()


def make(folder, air=AIR, loads=LOADS, meters=METERS, places=None):
    store, table = folder / "fleet.zarr", long(air)
    ingest(loads, store)
    ingest(meters, store, role="meters")
    ingest(table if places is None else table.join(places, on="site"), store, role="covariates", site_column="site")
    return store


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return make(tmp_path_factory.mktemp("sites")).parent


def weights(job):
    table = dkernel.status(job, sites=True).sites
    return {name: {row["site"]: row["weight"] for row in table if row["meter"] == name} for name in [*"abc", "total"]}


def error(table, meter):
    rows = table[table["meter"] == meter]
    return np.abs(rows["forecast"].to_numpy() - (40 - 1.5 * FELT[meter][rows["time"]].to_numpy())).mean()


def test_meters_find_their_sites_from_an_attribute_or_their_history_and_groups_from_them(folder, client):
    train(job := make_job(folder, JOB + 'site_by = "station"\ntotal = true'), client=client)
    found = weights(job)
    assert (found["a"], found["b"]) == ({"s00": 1}, {"s35": 1})
    assert found["c"]["s05"] > 0.6 and set(found["total"]) == {"s00", "s35", *found["c"]}
    table = forecast(job, client=client).read()
    assert max(error(table, meter) for meter in "ab") < 0.3


def test_coordinates_choose_the_nearest_sites_and_the_history_weighs_them(tmp_path, client):
    places = pd.DataFrame({"latitude": 40 + np.arange(40) / 4, "longitude": 8.0}, AIR.columns)
    make(tmp_path, meters=METERS.assign(lat=[40.1, 48.7, 41.45], lon=8), places=places)
    train(job := make_job(tmp_path, JOB), client=client)
    found = weights(job)
    assert found["a"].keys() == {"s00"}  # s39 would serve as well, but is far away.
    assert found["c"] == pytest.approx({"s05": 0.7, "s06": 0.3}, abs=0.03)


def test_smooth_series_with_a_year_of_history_also_see_their_sites_one_by_one(tmp_path):
    index = pd.date_range("2023-01-01", "2024-01-31", freq="h", tz="UTC", name="time")
    common, *own = (pd.Series(RNG.normal(0, 20, len(index)), index).ewm(span=72).mean() for _ in range(5))
    air = pd.DataFrame(
        {"n": common + 0.4 * own[0], "s": common + 0.4 * own[1] + 3, "w": common + 0.4 * own[2], "far": own[3]}
    )
    loads = (50 - air[["n", "s"]].mean(axis=1)).to_frame("a")
    air.loc["2023-12-01":, "w"] = np.nan
    make(tmp_path, air, loads)
    window = training_window(fleet := Fleet(load_job(make_job(tmp_path, JOB))), fleet.end)
    location = window.locate("a", loads["a"].to_numpy())
    assert [sorted(blend.sites) for blend in location.blends[:1]] == [["n", "s"]]
    assert sorted(blend.sites for blend in location.blends[1:]) == [("n",), ("s",), ("w",)]
    assert not np.isnan(list(window.plan_at(location).covariates.values()))[:, 48:].any()


def test_weights_stay_at_their_prior_for_noise():
    sites, prior = RNG.normal(size=(3, 400)), np.array([0.5, 0.3, 0.2])
    assert_allclose(learn_weights(RNG.normal(size=400), sites, prior, np.zeros(400)), prior, atol=0.15)


def test_a_task_reads_only_the_tiles_of_its_sites(folder):
    cache._arrays.clear()
    store = Store(folder / "fleet.zarr")
    Covariates.of(store, ["temperature"], Data(screen=False)).read("temperature", store.first, store.stop, "s35")
    assert {path.name.partition(".")[0] for path in cache._arrays} == {"1"}


def test_a_station_that_is_out_is_covered_and_one_that_nothing_resembles_is_missing(tmp_path, client):
    air = AIR.copy()
    air.loc["2024-04-08":, "s00"] = np.nan
    make(tmp_path, air)
    result = nightly(job := make_job(tmp_path, JOB + 'site_by = "station"'), client=client)
    assert [alert["code"] for alert in result.alerts] == ["site_out"] and result.problem is None
    assert error(pd.read_parquet(result.summary["forecast"]["path"]), "a") < 0.6

    dkernel.remove(tmp_path / "fleet.zarr", sites="s35", start="2024-04-11T12:00")
    with pytest.raises(InputError, match="no value for 's35' at 2024-04-11T12:00"):
        forecast(job, client=client)
    table = pd.read_parquet(nightly(job, client=client).summary["forecast"]["path"])
    assert table.groupby("meter")["source"].first().tolist() == ["fixed_size", "fixed_size:imputed", "fixed_size"]


def test_values_with_no_site_serve_a_site_that_came_later_and_outlive_its_removal(tmp_path):
    ingest(LOADS, store := tmp_path / "fleet.zarr")
    ingest(AIR["s00"][:"2024-04-08"].rename("temperature").reset_index(), store, role="covariates")
    ingest(AIR["s00"]["2024-04-09":].rename("temperature").reset_index(), store, role="covariates", site="airport")
    for stop in (END, "2024-04-08"):
        fleet = Fleet(load_job(make_job(tmp_path, JOB + "screen = false")))
        values = training_window(fleet, fleet.end).plan.covariates["temperature"]
        assert_allclose(values[~np.isnan(values)], AIR["s00"][:stop])
        if stop == END:
            dkernel.remove(store, sites="airport")


def test_a_site_that_was_removed_is_not_in_the_dataset_or_the_export(tmp_path):
    dkernel.remove(store := make(tmp_path, AIR[["s00", "s01", "s35"]]), sites="s01")
    assert dkernel.open_store(store)["site"].values.tolist() == ["s00", "s35"]
    dkernel.export(store, output=tmp_path / "plain.zarr")
    assert xr.open_zarr(tmp_path / "plain.zarr")["site"].values.tolist() == ["s00", "s35"]


def test_each_site_keeps_its_offset_under_a_file_of_scenarios(tmp_path, client):
    make(tmp_path, AIR[["s00"]].assign(s35=AIR["s00"] + 4), pd.DataFrame({"a": LOADS["a"], "b": LOADS["a"]}))
    (AIR["s00"] + 2).rename("temperature").reset_index().assign(scenario="true").to_csv(tmp_path / "s.csv", index=False)
    train(job := make_job(tmp_path, JOB + 'site_by = "station"\n[forecast.scenarios]\nfile = "s.csv"'), client=client)
    table = forecast(job, client=client).read()
    assert error(table, "a") < 0.3
    assert_allclose(table["forecast"][:24], table["forecast"][24:], atol=0.3)


def test_a_night_keeps_a_meters_sites_until_its_attribute_changes(tmp_path, client):
    store = make(tmp_path, loads=LOADS[:"2024-04-08"])
    job = make_job(tmp_path, JOB.replace("report", 'retune_every = "never"\nreport') + 'site_by = "station"')
    train(job, client=client)
    before = weights(job)
    ingest(LOADS["2024-04-09":], store)
    ingest(METERS.assign(station=["s39", "s35", "typo"]), store, role="meters")
    summary = nightly(job, client=client).summary
    assert summary["training"]["outcomes"] == {"new": 1, "refitted": 2}
    assert weights(job) == before | {"a": {"s39": 1}}
    assert [(alert["code"], alert["meters"]) for alert in summary["alerts"]] == [("unknown_site", ["c"])]


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ('site_by = "statoin"', "Did you mean 'station'"),
        ('site_by = "tariff"', "no meter's attribute names a site of the covariate 'temperature'"),
        ('site_by = { temprature = "station" }', "Did you mean 'temperature'"),
        ('holidays_by = "tariff"', "No public holidays are known for 'flat'"),
        ('days_off = ["10/05/2024"]', "each must be a date"),
        ('days_off = ["2024-05-10/2024-05-01"]', "its first day and then its last"),
        ('days_off_file = "none.csv"', "cannot be read"),
    ],
)
def test_a_mistaken_key_is_refused(folder, key, message):
    with pytest.raises(InputError, match=message):
        Fleet(load_job(make_job(folder, JOB + key, name="wrong")))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["auto", "lssvr", "arx", "periodic_arx", "quantile", "online_svr", "adaptive"])
def test_every_kind_gains_from_its_sites(folder, client, kind):
    text = f'[model]\nkind = "{kind}"\n[backtest]\nstart = 2024-04-06\n[data]\ntotal = true\n'
    blind, sited = (
        backtest(make_job(folder, text + keys, name=kind), client=client).scores
        for keys in ("", 'covariates = ["temperature"]\nsite_by = "station"')
    )
    assert (sited["fallback_share"] == 0).all() and (sited["rmse"] < blind["rmse"]).all()


def test_tune_profiles_and_scenarios_run_on_sites(folder, client):
    job = make_job(
        folder, JOB + 'site_by = "station"\n[tune.space]\nC = [1, 10]\n[profiles]\nclusters = 2', name="rest"
    )
    assert dkernel.tune(job, client=client).ranking["loss"].min() < 0.2
    assert dkernel.profiles(job, client=client).statuses == {"fitted": 3}
    assert dkernel.inspect(folder / "fleet.zarr").covariates.loc["temperature", "sites"] == 40
    assert dkernel.open_store(folder / "fleet.zarr")["temperature"].sel(site="s07").values == pytest.approx(
        AIR["s07"][:END]
    )


def test_each_tariffs_meters_respond_to_their_own_price(tmp_path, client):
    prices = pd.DataFrame({"flat": 0.2, "spot": RNG.choice([0.1, 0.2, 0.4], len(INDEX) // 4).repeat(4)}, INDEX)
    loads = (5 + RNG.normal(0, 0.1, LOADS.shape) - np.outer(prices["spot"][:END], [0, 5, 10])) + 0 * LOADS
    ingest(
        long(prices, "price"), make(tmp_path, AIR[["s00"]], loads), role="covariates", site_column="site", fill="hold"
    )
    text = (
        JOB.replace("temperature", "price")
        + 'site_by = { price = "tariff" }\n[response]\nsamples = 2000\nchanges = [0.1]'
    )
    result = dkernel.response(make_job(tmp_path, text), client=client)
    assert result.series["status"].to_dict() == {"a": "routine", "b": "fitted", "c": "fitted"}
    assert result.read().set_index("meter")["effect"].dropna().to_dict() == pytest.approx(
        {"b": -0.5, "c": -1}, rel=0.15
    )


def test_own_days_off_bridge_days_and_regions_by_attribute_reach_the_calendar(tmp_path):
    make(tmp_path, AIR[["s00"]], meters=METERS.assign(region=["GB-SCT", "DE-BY", None]))
    (tmp_path / "closed.csv").write_text("first,last,why\n2024-02-12,2024-02-13,audit\n\n# none in March\n")
    keys = 'holidays = "GB-ENG"\nholidays_by = "region"\ndays_off = [2024-03-07]\ndays_off_file = "closed.csv"\n'
    fleet = Fleet(load_job(make_job(tmp_path, f"[data]\n{keys}bridge_days = true")))
    window = training_window(fleet, fleet.end)
    clocks = {meter: window.plan_for(meter, LOADS[meter].to_numpy()).clock for meter in "abc"}
    days = {meter: {str(day)[5:] for day in clock.dates[clock.holiday()]} for meter, clock in clocks.items()}
    common = {"01-01", "02-12", "02-13", "03-07", "03-08", "03-29"}
    assert days == {"a": common | {"01-02"}, "b": common | {"01-06", "04-01"}, "c": common | {"04-01"}}


def test_sharing_work_between_sites_changes_no_forecast(folder, tmp_path, monkeypatch):
    job = make_job(folder, '[forecast]\nquantiles = [0.1]\n[data]\ncovariates = ["temperature"]\nsite_by = "station"')
    fleet, found = Fleet(load_job(job)), []
    for number in range(2):
        version = fit_fleet(fleet, training_window(fleet, fleet.end), work := tmp_path / str(number), Runner())
        blocks = final_blocks(forecast_fleet(fleet, version, forecast_window(fleet, [fleet.end]), work, Runner()))
        found.append([list(block.columns.values()) for block in blocks])
        monkeypatch.setattr("dkernel.forecasting.plan._LAYOUT_ONLY", set())
    assert np.array_equal(*found)
