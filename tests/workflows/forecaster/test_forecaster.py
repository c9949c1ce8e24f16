import copy
import gc
import logging

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import dkernel
from dkernel import Forecaster, InputError
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_job, make_store, snapshot

FLEET = generate_fleet(3, "2024-02-26", "2024-04-04")
PAST, NEWER = FLEET.loads[:"2024-04-01"], FLEET.loads["2024-04-02":]
WEATHER = FLEET.weather[["temperature"]]
KEYS = {"horizon": "1d", "quantiles": [0.1, 0.9], "holidays": "GB-ENG", "group_by": "tariff", "total": True}
JOB = """
[data]
covariates = ["temperature"]
holidays = "GB-ENG"
group_by = ["tariff"]
total = true
[forecast]
quantiles = [0.1, 0.9]
[backtest]
start = 2024-03-30
"""
QUICK = {"kind": "arx", "horizon": "2h"}


def long(wide):
    return wide.rename_axis(index="ds", columns="unique_id").stack().rename("y").reset_index()


@pytest.fixture(autouse=True)
def hear_warnings(caplog):
    """While a Dask cluster lives, it raises the level of pytest's handler."""
    caplog.set_level(logging.WARNING)


@pytest.fixture(scope="module")
def model():
    return Forecaster(kind="arx", **KEYS).fit(PAST, covariates=WEATHER, meters=FLEET.meters)


@pytest.fixture(scope="module")
def quick():
    return Forecaster(**QUICK).fit(PAST, WEATHER).predict()


@pytest.mark.parametrize("kind", ["arx", pytest.param("auto", marks=pytest.mark.slow)])
def test_it_gives_the_numbers_of_the_commands(kind, tmp_path, client):
    model = Forecaster(kind=kind, **KEYS).fit(PAST, covariates=WEATHER, meters=FLEET.meters)
    store, job = make_store(tmp_path, PAST, WEATHER, FLEET.meters), make_job(tmp_path, f"{JOB}[model]\nkind = '{kind}'")
    dkernel.train(job, client=client)
    assert_frame_equal(model.predict(), dkernel.forecast(job, client=client).read(), check_exact=True)
    ours, theirs = model.backtest(PAST, start="2024-03-30"), dkernel.backtest(job, client=client)
    gc.collect()
    assert_frame_equal(ours.read(), theirs.read(), check_exact=True)
    assert_frame_equal(ours.scores, theirs.scores)
    dkernel.ingest(NEWER, store)
    assert_frame_equal(model.predict(NEWER), dkernel.forecast(job, client=client).read(), check_exact=True)


@pytest.mark.slow
def test_a_client_gives_the_same(quick, client, tmp_path):
    assert_frame_equal(Forecaster(**QUICK, client=client, workspace=tmp_path).fit(PAST, WEATHER).predict(), quick)


def test_newer_load_may_be_whole_or_in_another_order_and_is_not_kept(model):
    before, newer = model.predict(), model.predict(NEWER)
    assert newer["origin"].eq(pd.Timestamp("2024-04-04", tz="Europe/London")).all()
    assert_frame_equal(model.predict(FLEET.loads.iloc[:, ::-1]), newer)
    assert_frame_equal(model.predict(long(NEWER.tz_localize(None))), newer)
    warmer = model.predict(NEWER, covariates=WEATHER["2024-04-04":] + 5)
    assert not np.allclose(warmer["forecast"], newer["forecast"])
    assert_frame_equal(model.predict(), before)


def test_new_and_missing_meters_are_forecast_and_named(model, caplog):
    table = model.predict(NEWER.rename(columns={"0003": "other"}))
    assert "not fitted on 'other'" in caplog.text and "lacks '0003'" in caplog.text
    assert {"0003", "other"} <= set(table["meter"]) and table["forecast"].notna().all()


def test_data_that_does_not_bear_on_the_forecast_is_warned_of(model, caplog):
    model.predict(PAST[:"2024-03-20"], WEATHER.rename(columns={"temperature": "temp"}))
    assert "not fitted on the covariates 'temp'" in caplog.text
    assert "The load ends at 2024-03-21T00:00" in caplog.text


@pytest.mark.parametrize("shape", ["long", "naive", "polars", "xarray"])
def test_every_shape_of_frame_gives_the_same(shape, quick, caplog):
    load, weather, keys = long(PAST), WEATHER, {}
    if shape == "naive":
        load, weather, keys = PAST.tz_localize(None), WEATHER.tz_localize(None), {"timezone": "Europe/London"}
    elif shape == "polars":
        load, weather = map(pytest.importorskip("polars").from_pandas, (load, WEATHER.reset_index()))
    elif shape == "xarray":
        load = PAST.tz_convert(None).rename_axis(columns="meter").stack().to_xarray()
        weather, keys = WEATHER.tz_convert(None).to_xarray(), {"timezone": "Europe/London"}
    assert_frame_equal(Forecaster(**QUICK, **keys).fit(load, weather).predict(), quick)
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


def test_covariates_and_attributes_may_be_columns_of_the_load(caplog):
    weather = WEATHER.resample("30min").ffill()
    frame = long(FLEET.loads).join(weather, on="ds").join(FLEET.meters, on="unique_id")
    past, future = frame[frame["ds"] <= PAST.index[-1]], frame[frame["ds"] > PAST.index[-1]]
    apart = Forecaster(**QUICK, group_by="tariff").fit(PAST, weather[: NEWER.index[-1]], FLEET.meters).predict()
    model = Forecaster(**QUICK, group_by="tariff", covariates=["temperature"]).fit(past)
    with pytest.raises(InputError, match=r"'temperature' has no value .* the argument covariates=\.$"):
        model.predict()
    assert_frame_equal(model.predict(covariates=future.drop(columns="y")), apart)
    assert "not using" not in caplog.text
    assert Forecaster(kind="profile").fit(past).covariates_ == []
    assert "not using 'temperature', 'tariff'" in caplog.text


def test_a_covariate_that_differs_by_meter_is_each_meter_s_own():
    rng = np.random.default_rng(0)
    driver = pd.DataFrame(rng.uniform(1, 2, FLEET.loads.shape), FLEET.loads.index, FLEET.loads.columns)
    loads = 3 * driver + rng.normal(0, 0.01, driver.shape)
    covariates = long(driver).rename(columns={"y": "orders"})
    table = Forecaster(**QUICK).fit(loads[: PAST.index[-1]], covariates).predict()
    actual = loads.stack()[list(zip(table["time"], table["meter"], strict=True))]
    np.testing.assert_allclose(table["forecast"], actual, atol=0.15)


def test_stations_that_are_numbered_like_the_meters_are_not_theirs():
    stations = pd.concat({meter: WEATHER + int(meter) for meter in PAST}, names=["station"]).reset_index()
    model = Forecaster(kind="profile").fit(PAST, stations)
    assert model.covariates_ == ["temperature"] and not model.inspect().attributes


@pytest.mark.slow
def test_site_by_names_the_column_of_sites_too(quick):
    sites = pd.concat({1: WEATHER, 2: WEATHER}, names=["grid"]).reset_index()
    table = Forecaster(**QUICK, site_by="grid").fit(PAST, sites, FLEET.meters.assign(grid=[1, 2, 1])).predict()
    assert_frame_equal(table, quick, atol=1e-3)


@pytest.mark.slow
def test_sites_and_issue_times_are_as_in_a_store(tmp_path, client):
    sites = pd.concat({"north": WEATHER - 2, "south": WEATHER[::-1].set_axis(WEATHER.index)}, names=["station"])
    sites, meters = sites.reset_index(), FLEET.meters.assign(station=["north", "south", "north"])
    observed, ahead = sites[sites["time"] <= PAST.index[-1]], sites[sites["time"] > PAST.index[-1]]
    issued = pd.concat([ahead.assign(issued=PAST.index[-9]), ahead.assign(issued=NEWER.index[9], temperature=30.0)])
    store = make_store(tmp_path, PAST, meters=meters)
    dkernel.ingest(observed, store, site_column="station")
    dkernel.ingest(issued, store, site_column="station", issued_column="issued")
    job = {"store": store, "output": tmp_path / "run", "model": {"kind": "arx"}, "forecast": {"horizon": "2h"}}
    job["data"] = {"covariates": ["temperature"], "site_by": "station"}
    dkernel.train(job, client=client)
    model = Forecaster(**QUICK, site_by="station").fit(PAST, [observed, issued], meters)
    assert_frame_equal(model.predict(), dkernel.forecast(job, client=client).read())
    assert_frame_equal(model.backtest(PAST, start="2024-04-01").read(), model.backtest(start="2024-04-01").read())


def test_a_saved_or_copied_model_stands_alone(model, tmp_path):
    Forecaster(kind="profile", horizon=pd.Timedelta(hours=2)).fit(PAST).save(tmp_path / "model")
    assert len(Forecaster.load(tmp_path / "model").predict()) == 3 * 4
    model.save(tmp_path / "model")
    assert len(list((tmp_path / "model").iterdir())) == 2
    saved, loaded = snapshot(tmp_path / "model"), Forecaster.load(tmp_path / "model")
    expected = model.predict(NEWER)
    assert_frame_equal(loaded.predict(NEWER), expected)
    assert snapshot(tmp_path / "model") == saved
    assert (loaded.get_params(), repr(loaded)) == (model.get_params(), repr(model))
    twin = copy.deepcopy(loaded)
    del loaded
    gc.collect()
    assert_frame_equal(twin.predict(NEWER), expected)


def test_save_leaves_other_folders_alone(model, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="new or empty folder"):
        model.save(tmp_path)
    with pytest.raises(InputError, match="no saved Forecaster"):
        Forecaster.load(tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_temporary_folders_go_with_their_owners_and_a_failed_fit_keeps_the_last(tmp_path):
    model = Forecaster(kind="profile", workspace=tmp_path).fit(PAST)
    before = model.fit(PAST).predict()
    with pytest.raises(InputError, match="no covariate 'wind'"):
        model.set_params(covariates=["wind"]).fit(PAST)
    assert_frame_equal(model.predict(), before)
    result = model.set_params(covariates=None).backtest(start="2024-04-01")
    assert len(list(tmp_path.iterdir())) == 3
    del model, result
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_parameters_follow_scikit_learn(model):
    from sklearn.base import clone

    twin = clone(model)
    assert twin.get_params() == model.get_params() and twin.quantiles == [0.1, 0.9]
    with pytest.raises(InputError, match="not fitted"):
        twin.predict()
    tuned = Forecaster(kind="fixed_size", C=3.0, screen=False)
    assert repr(clone(tuned).set_params(C=5.0)) == "Forecaster(kind='fixed_size', C=5.0, screen=False)"
    assert repr(tuned.set_params(kind="profile", C=None)) == "Forecaster(kind='profile', screen=False)"
    assert model.inspect().meters["readings"].tolist() == [len(PAST)] * 3
    assert "fitted on 3 meters and 4 groups, 30min steps" in repr(model)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"horizn": "1d"}, "Did you mean 'horizon'"),
        ({"C": 1, "kind": "profile"}, "has no parameter 'C'"),
        ({"store": "x"}, "for job files"),
        ({"unit": "kWh"}, "read="),
        ({"total": True, "data": {"total": False}}, "given twice"),
        ({"model": {"kind": "arx", "nonsense": 1}}, "Unknown key 'model.nonsense'"),
        ({"read": {"unit": "kWh"}}, 'under "load"'),
        ({"quantiles": [50]}, "from 0.001 to 0.999"),
    ],
)
def test_a_wrong_argument_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        Forecaster(**keys).fit(PAST)


def test_plot_draws_the_latest_forecast_after_its_readings(model):
    table = model.predict(NEWER)
    figure = model.plot("0002", days=1)
    readings, forecast = (line.get_ydata() for line in figure.axes[0].lines)
    np.testing.assert_array_equal(readings[:48], NEWER["0002"][-48:])
    np.testing.assert_array_equal(forecast, table["forecast"][table["meter"] == "0002"])
    assert figure._repr_png_().startswith(b"\x89PNG")
