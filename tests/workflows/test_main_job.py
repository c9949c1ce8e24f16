import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from dkernel import InputError, backtest, forecast, train
from dkernel.forecasting.kinds import KINDS
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.store.files.bundle import read_bundle
from tests.helpers import make_job, make_store

ZONE = "Europe/London"
DATA = '[data]\ncovariates = ["temperature"]\nholidays = "GB-ENG"\ngroup_by = ["tariff"]\ntotal = true\n'
BACKTEST = "[backtest]\nstart = 2024-10-25\n"


@pytest.fixture(scope="module")
def fleet():
    fleet = generate_fleet(8, "2024-09-25", "2024-10-30", ZONE)
    loads = fleet.loads
    loads.iloc[300:400, 0] = loads.iloc[-100:-90, 0] = loads.iloc[:-100, 5] = loads.iloc[-700:, 6] = np.nan
    loads.iloc[:, 7] = 0.0
    return fleet


@pytest.fixture(scope="module")
def store(fleet, tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("fleet"), fleet.loads, fleet.weather, fleet.meters)


@pytest.fixture(scope="module")
def tested(store, client):
    return backtest(make_job(store.parent, DATA + BACKTEST), client=client)


def wide(table, column="forecast"):
    return table.pivot(index="time", columns="meter", values=column)


def test_backtest_forecasts_every_step_of_every_meter_across_the_long_day(tested, fleet):
    table = tested.read()
    assert list(table) == ["meter", "origin", "time", "forecast", "source", "actual"]
    assert table[table["meter"] == "0001"].groupby("origin").size().tolist() == [48, 48, 50, 48, 48]
    assert np.isfinite(wide(table)).all().all()
    assert_allclose(wide(table, "actual")[list(fleet.loads)], fleet.loads["2024-10-25":])
    sources = table.groupby("meter")["source"].unique().map(list)
    assert sources["0006":"0008"].tolist() == [["fleet:new", "profile:new"], ["profile:stale"], ["constant:flat"]]
    assert sources["0001"] == sources["total"] == ["auto"]
    assert not (tested.path.parent / "models").exists()


def test_groups_and_the_total_add_up(tested, fleet):
    forecasts = wide(tested.read())
    assert_allclose(forecasts["total"], forecasts[list(fleet.loads)].sum(axis=1))
    for tariff, meters in fleet.meters.groupby("tariff").groups.items():
        assert_allclose(forecasts[f"tariff={tariff}"], forecasts[meters].sum(axis=1))


def test_scores_equal_those_worked_out_from_the_table(tested, fleet):
    rows, load = tested.read().query("meter == '0002'"), fleet.loads["0002"]
    error, scores = (rows["forecast"] - rows["actual"]).to_numpy(), tested.scores.loc["0002"]
    assert_allclose(scores["rmse"], np.sqrt(np.mean(error**2)))
    assert_allclose(scores["mase"], abs(error).mean() / load[:"2024-10-24"].diff().abs().mean())
    by_clock = load.tz_localize(None).groupby(level=0).first()
    last_week = by_clock[load["2024-10-25":].index.tz_localize(None) - pd.Timedelta(days=7)].to_numpy()
    assert_allclose(scores["skill_last_week"], 1 - scores["rmse"] / np.sqrt(np.mean((last_week - rows["actual"]) ** 2)))
    assert np.isnan(tested.scores.loc[["0003", "0008"], "mape"]).all()


@pytest.mark.parametrize(("horizon", "delay"), [("1d", "0h"), ("7d", "20h"), ("30min", "1h")])
def test_backtest_equals_a_live_forecast_from_a_store_with_no_future(fleet, store, client, tmp_path, horizon, delay):
    text = f'{DATA}[forecast]\nhorizon = "{horizon}"\ndelay = "{delay}"\n{BACKTEST}'
    origin = pd.Timestamp("2024-10-25", tz=ZONE)
    past = backtest(make_job(tmp_path / "all", text, store), client=client).read().query("origin == @origin")
    arrived = fleet.loads[fleet.loads.index < origin - pd.Timedelta(delay)]
    job = make_job(tmp_path, text, make_store(tmp_path, arrived, fleet.weather, fleet.meters))
    trained = train(job, origin="2024-10-25", client=client)
    assert 0 < trained.covariates["temperature"] <= trained.statuses["fitted"]
    live = forecast(job, origin="2024-10-25", client=client).read()
    (unborn,) = set(past["meter"]) - set(live["meter"])  # An empty column makes no meter.
    assert arrived[unborn].isna().all()
    assert_frame_equal(
        wide(live).loc[wide(past).index].filter(like="00"), wide(past).drop(columns=unborn).filter(like="00"), atol=1e-5
    )


def test_no_reading_after_an_origin_reaches_its_forecast(fleet, client, tmp_path):
    loads, tables = fleet.loads.copy(), []
    for name in ("real", "altered"):
        store = make_store(tmp_path / name, loads, fleet.weather, fleet.meters)
        tables.append(backtest(make_job(store.parent, f'{DATA}{BACKTEST}refit = "3d"'), client=client).read())
        loads.loc["2024-10-28":] = -50.0
    before = tables[0]["origin"] <= pd.Timestamp("2024-10-28", tz=ZONE)
    assert_frame_equal(tables[0][before].drop(columns="actual"), tables[1][before].drop(columns="actual"))
    assert not np.allclose(tables[0]["forecast"][~before], tables[1]["forecast"][~before])


def test_results_depend_on_neither_batching_nor_meter_order_nor_workers(tested, fleet, tmp_path):
    make_store(tmp_path, fleet.loads.iloc[:, ::-1], fleet.weather, fleet.meters)
    other = backtest(make_job(tmp_path, "batch_size = 4\n" + DATA + BACKTEST), workers=1)
    assert_frame_equal(wide(other.read()), wide(tested.read()), atol=1e-6)


def test_a_day_ahead_in_spring_has_46_steps_that_keep_to_the_clock(client, tmp_path):
    index = pd.date_range("2024-03-01", "2024-03-31", freq="30min", tz=ZONE, inclusive="left", name="time")
    noise = np.random.default_rng(0).normal(0, 0.01, len(index))
    job = make_job(tmp_path, store=make_store(tmp_path, pd.DataFrame({"a": (index.hour == 18) + noise}, index)))
    train(job, client=client)
    table = forecast(job, client=client).read()
    assert len(table) == 46
    assert_allclose(table["forecast"], table["time"].dt.tz_convert(ZONE).dt.hour == 18, atol=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_is_trained_saved_and_forecast(kind, fleet, client, tmp_path):
    make_store(tmp_path, fleet.loads[["0001"]], fleet.weather)
    job = make_job(tmp_path, f'[data]\ncovariates = ["temperature"]\n[model]\nkind = "{kind}"')
    assert train(job, origin="2024-10-29", client=client).statuses == {"fitted": 1}
    table = forecast(job, origin="2024-10-29", client=client).read()
    assert set(table["source"]) == {kind}
    assert np.corrcoef(table["forecast"], fleet.loads.loc["2024-10-29", "0001"])[0, 1] > 0.6


def test_a_trained_job_meets_new_meters_missing_weather_and_edits(fleet, client, tmp_path, caplog):
    make_store(tmp_path, fleet.loads.iloc[:, :2], fleet.weather[:"2024-10-30 11:00"], fleet.meters)
    job = make_job(tmp_path, DATA)
    with pytest.raises(InputError, match="Run `dkernel train`"):
        forecast(job, client=client)
    assert [train(job, client=client).version for _ in range(2)] == ["v0001", "v0002"]
    with pytest.raises(InputError, match="'temperature' has no value at 2024-10-30T12:00:00"):
        forecast(job, client=client)

    make_store(tmp_path, fleet.loads.iloc[:, 2:3], fleet.weather)
    result = forecast(job, output=tmp_path / "f.csv", client=client)
    assert (result.version, result.sources) == ("v0002", {"auto": 2, "profile:new": 1})
    assert_allclose(wide(result.read())["total"], wide(result.read()).iloc[:, :3].sum(axis=1))

    with caplog.at_level("WARNING"):
        forecast(job, origin="2024-10-20T13:30", client=client)
    assert "which this origin would not have had" in caplog.text
    with pytest.raises(InputError, match="looks further ahead"):
        forecast(make_job(tmp_path, DATA + '[forecast]\nhorizon = "2d"'), client=client)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[data]\ncovariates = ["temp"]', "no covariate 'temp'"),
        ('[data]\ngroup_by = ["tarif"]', "Did you mean 'tariff'"),
        ('[forecast]\nhorizon = "45min"', "whole number of the store's 30min"),
        ("[backtest]\nstart = 2030-01-01", "Choose an earlier day"),
        ("[backtest]\nstart = 2020-01-01", "Choose a later backtest.start"),
    ],
)
def test_a_job_that_does_not_fit_its_store_is_refused_before_any_work(store, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        backtest(make_job(tmp_path, text, store))
    assert not (tmp_path / "run-job").exists()


def test_a_transform_reaches_the_fleets_shared_model(fleet, client, tmp_path):
    make_store(tmp_path, fleet.loads.iloc[:, :4])
    slopes = []
    for transform in ("none", "asinh"):
        version = train(make_job(tmp_path, f'[model]\ntransform = "{transform}"', name=transform), client=client).path
        slopes.append(read_bundle(next(version.glob("shared-*")))["model"]["slopes"])
    assert not np.allclose(*slopes)
