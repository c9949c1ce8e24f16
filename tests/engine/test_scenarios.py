import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dkernel import InputError, backtest, forecast, load_job, train
from dkernel.engine.covariates.scenarios import scenario_paths, uncertain_covariates
from dkernel.engine.fleet import Fleet
from tests.helpers import make_job, make_store

INDEX = pd.date_range("2021-01-01", "2024-03-01", freq="h", tz="Europe/Zurich", inclusive="left", name="time")
RNG = np.random.default_rng(0)
WEATHER = pd.Series(10 + RNG.normal(0, 3, len(INDEX) // 24).repeat(24), INDEX, name="temperature")
LOAD = (100 - 2 * WEATHER + RNG.normal(0, 0.5, len(INDEX)))["2023-11-01":].rename("a")
JOB = """[data]\ncovariates = ["temperature"]\n[model]\nkind = "quantile"\ninputs = "calendar"\nn_landmarks = 32
[forecast]\nhorizon = "31d"\nquantiles = [0.1, 0.5, 0.9]\n[forecast.scenarios]\n"""
MARCH = pd.date_range("2024-03-01", "2024-04-02", freq="6h")


@pytest.fixture(scope="module")
def folder(tmp_path_factory, client):
    folder = tmp_path_factory.mktemp("scenarios")
    make_store(folder, LOAD.to_frame(), WEATHER.to_frame())
    train(make_job(folder, JOB + "years = 3"), client=client)
    return folder


def paths(folder, settings, origin="2024-02-01"):
    fleet = Fleet(load_job(make_job(folder, JOB + settings)))
    tick = fleet.origin(origin)
    settings, names = fleet.job.forecast.scenarios, fleet.covariates.names
    return scenario_paths(
        settings, fleet.grid, uncertain_covariates(settings, names), fleet.covariates.read, tick, tick + 240
    )["temperature"]


def own(**temperatures):
    return pd.concat(pd.DataFrame({"scenario": k, "time": MARCH, "temperature": v}) for k, v in temperatures.items())


def test_a_month_ahead_spreads_as_the_weather_of_past_years_does(folder, client):
    table = forecast(make_job(folder, JOB + "years = 3"), client=client).read()
    assert len(table) == 31 * 24 - 1 and set(table["source"]) == {"quantile"}
    loads_in_march = 100 - 2 * WEATHER[(INDEX.month == 3) & (INDEX.day > 5)]
    assert_allclose(table[["q0.1", "q0.5", "q0.9"]][120:].mean(), loads_in_march.quantile([0.1, 0.5, 0.9]), atol=1)


def test_scenarios_are_the_same_dates_of_the_years_that_the_store_has(folder):
    courses = paths(folder, 'years = 9\nshift = "1d"\nblend = "0h"')
    assert courses.shape == (9, 240)
    assert_allclose(courses[1], WEATHER["2023-02-01":"2023-02-10"], rtol=1e-6)
    assert_allclose(courses[3], WEATHER["2022-02-02":"2022-02-11"], rtol=1e-6)


def test_scenarios_take_over_from_the_weather_forecast_and_start_where_it_ends(folder):
    plain, blended = (paths(folder, f'years = 1\nshift = "0d"\nafter = "2d"\nblend = "{b}"')[0] for b in ("0h", "1d"))
    step = WEATHER["2024-02-02"].mean() - WEATHER["2023-02-02"].mean()
    assert_allclose(blended[:48], WEATHER["2024-02-01":"2024-02-02"], rtol=1e-6)
    lasting = 0.15 * (WEATHER["2024-01-04":"2024-02-02"].mean() - WEATHER["2023-01-04":"2023-02-02"].mean())
    assert_allclose((blended - plain)[[48, 72, 96]], lasting + (step - lasting) * np.array([1, 0.5, 0.25]), atol=1e-4)


def test_the_users_own_scenarios_are_mixed_equally(folder, client):
    own(cold=6.0, mild=10.0, warm=14.0).to_csv(folder / "own.csv", index=False)
    table = forecast(make_job(folder, JOB + 'file = "own.csv"'), client=client).read()
    assert_allclose(table[["q0.1", "forecast", "q0.9"]].mean(), [72, 80, 88], atol=1)


@pytest.mark.slow
def test_a_backtest_with_scenarios_never_sees_the_weather_that_came(client, tmp_path):
    text = '[data]\ncovariates = ["temperature"]\ntotal = true\n[backtest]\nstart = 2024-02-26\n[forecast]\n'
    text += 'horizon = "2d"\nquantiles = [0.1, 0.9]\nscenarios = { years = 2, shift = "1d" }'
    tables = []
    for change in (0, 30):
        make_store(tmp_path, LOAD.to_frame(), (WEATHER + change * (INDEX >= "2024-02-28")).to_frame())
        tables.append(backtest(make_job(tmp_path, text), client=client).read())
    assert len(tables[0]) == 2 * 96 and (tables[0]["q0.9"] - tables[0]["q0.1"]).mean() > 5
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (own(a=1.0).drop(columns="temperature"), "needs the columns scenario, time"),
        (own(a=1.0).assign(time="soon"), "cannot be read"),
        (own(a=1.0)[:3], "'a' has no 'temperature' at 2024-03-01T18:00"),
        (pd.concat([own(a=1.0)] * 2), "has a time twice"),
        (own(a=1.0)[:0], "has no scenarios"),
    ],
)
def test_a_bad_file_of_scenarios_is_named(folder, table, message):
    table.to_csv(folder / "bad.csv", index=False)
    with pytest.raises(InputError, match=message):
        paths(folder, 'file = "bad.csv"', "2024-03-01")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ('years = 1\nfile = "a.csv"', "not both"),
        ('shift = "5d"', "say where they come from"),
        ("yaers = 1", "Did you mean 'years'"),
        ('years = 1\ncovariates = ["wind"]', "Add 'wind' to data.covariates"),
        ('file = "absent.csv"', "cannot be read"),
    ],
)
def test_bad_settings_are_refused(folder, settings, message):
    with pytest.raises(InputError, match=message):
        paths(folder, settings)


def test_a_store_with_no_past_year_says_what_to_add(tmp_path):
    make_store(tmp_path, LOAD.to_frame(), WEATHER["2023-11-01":].to_frame())
    with pytest.raises(InputError, match="Add past years"):
        paths(tmp_path, "years = 5")
