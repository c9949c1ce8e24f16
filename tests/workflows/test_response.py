import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import dkernel
from benchmarks.response_accuracy import ask, random_price, real_loads
from dkernel import InputError
from dkernel.forecasting.kinds import KINDS
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.models.toy import make_toy_load
from tests.helpers import make_job, make_store, run_cli

ORIGIN = "2024-11-04"
SMALL = '[model]\nkind = "fixed_size"\nn_landmarks = 32\nlengthscale = 8\nC = 1\n'
PRICE = '[response]\nvariable = "price"\nchanges = [-0.1, 0.1]\nsamples = 5000\n'
TOTAL = '[data]\ncovariates = ["temperature"]\ntotal = true\n'


@pytest.fixture(scope="module")
def fleet():
    """The keen meter uses 2 less for each unit of price, and half of that more in the next two steps."""
    fleet = generate_fleet(3, "2024-09-01", "2024-11-05")
    index = fleet.loads.index
    weather = fleet.weather[["temperature"]].reindex(index).interpolate()
    price = np.random.default_rng(0).uniform(0.1, 0.5, len(index))
    loads = fleet.loads.set_axis(["keen", "heated", "new"], axis=1)
    loads["keen"] += 1 + np.convolve(price, [-2, 0.5, 0.5])[: len(index)]
    loads.iloc[:-100, 2] = np.nan
    return loads[:-48], weather.assign(price=price, tariff=1.0 * (index.hour > 16))


@pytest.fixture(scope="module")
def folder(fleet, tmp_path_factory):
    return make_store(tmp_path_factory.mktemp("fleet"), *fleet).parent


@pytest.fixture(scope="module")
def studied(folder, client):
    steer = 'bounds = [0.1, 0.5]\nwanted = { "17:00-18:00" = -0.05 }\n'
    return dkernel.response(make_job(folder, TOTAL + SMALL + PRICE + steer), client=client)


def of(table, meter):
    return table[table["meter"] == meter].reset_index(drop=True)


def test_a_planted_effect_is_found_in_its_meter_and_the_total_and_nowhere_else(studied):
    table, series = studied.read(), studied.series
    assert list(table) == ["meter", "change", "effect", "low", "high", "spread"]
    assert_allclose(of(table, "keen")["effect"], [0.2, -0.2], 0.03)
    assert_allclose(of(table, "total")["effect"], [0.2, -0.2], 0.1)
    assert ((table["low"] < table["effect"]) & (table["effect"] < table["high"]))[table["meter"] != "new"].all()
    assert series["detectable"].to_dict() == {"keen": True, "heated": False, "new": False, "total": True}
    assert (series.loc["new", "status"], of(table, "new")["effect"].isna().tolist()) == ("short", [True, True])


def test_the_response_by_lead_shows_the_rebound(studied):
    leads = of(studied.read("leads"), "keen")
    assert studied.duration == "30min"
    assert_allclose(leads["effect"][:6] / leads["change"][0], [-2, 0.5, 0.5, 0, 0, 0], atol=0.08)
    assert_allclose(studied.series.loc["keen", "rebound"], 0.5, atol=0.15)


def test_flexibility_is_the_room_between_the_plan_and_the_bounds(studied, fleet):
    table, planned = of(studied.read("flexibility"), "keen"), fleet[1].loc[ORIGIN, "price"]
    assert table["time"].tolist() == planned.index.tolist()
    assert_allclose(table[["down", "up"]].T, [-2 * (0.5 - planned), 2 * (planned - 0.1)], atol=0.06)


def test_the_signal_gives_the_wanted_change_under_the_true_response(studied):
    table = studied.read("signal")
    true = np.convolve(table["signal"] - table["planned"], [-2, 0.5, 0.5])[:48]
    assert set(table["meter"]) == {"total"}
    assert np.flatnonzero(table["wanted"]).tolist() == [34, 35]
    assert table["signal"].between(0.1, 0.5).all()
    assert_allclose(true, table["wanted"], atol=0.015)


@pytest.mark.slow
def test_the_answer_depends_on_neither_batches_nor_workers_and_the_command_says_what_it_means(studied, folder):
    job = make_job(folder, "batch_size = 4\n" + TOTAL + SMALL + PRICE, name="other")
    done = run_cli("response", job, "--workers", 1, "--output", folder / "effects.parquet")
    assert "an association, not a cause" in done.stdout, done.stderr
    assert_frame_equal(pd.read_parquet(folder / "effects.parquet"), studied.read())


def test_the_report_draws_the_response(studied, folder):
    result = dkernel.report(folder / "job.toml")
    assert "detectable in 2 of 3 series" in result.path.read_text("utf-8")


@pytest.mark.parametrize("model", ['kind = "fixed_size"\nn_landmarks = 8\nC = 1e-9', 'kind = "periodic_arx"'])
def test_neither_heavy_shrinkage_nor_a_recursive_model_biases_a_held_change(folder, client, model):
    job = make_job(folder, f'[model]\n{model}\n{PRICE}duration = "2h"', name="held")
    assert_allclose(of(dkernel.response(job, client=client).read(), "keen")["effect"], [0.1375, -0.1375], 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_finds_the_planted_effect(fleet, client, tmp_path, kind):
    make_store(tmp_path, *(table["2024-10-10":] for table in (fleet[0][["keen"]], fleet[1])))
    unsearched = "epsilon = 0.1\nC = 1\nlengthscale = 1\n" * (kind == "online_svr")
    job = make_job(tmp_path, f'[model]\nkind = "{kind}"\n' + unsearched + PRICE.replace("5000", "500"))
    assert_allclose(dkernel.response(job, client=client).read()["effect"], [0.2, -0.2], 0.15)


def test_normalised_load_no_longer_follows_the_weather(fleet, folder, client):
    job = make_job(folder, TOTAL + SMALL + "[response]\nnormalise = true\nsamples = 5000", name="weather")
    result = dkernel.response(job, client=client)
    table = of(result.read("normalised"), "heated").set_index("time").resample("1D").mean(numeric_only=True)
    air = fleet[1]["temperature"][:-48].tz_convert("UTC").resample("1D").mean()
    slopes = np.polyfit(air.to_numpy()[1:], table[["load", "normalised"]].to_numpy()[1:], 1)[0]
    assert abs(slopes[1]) < 0.2 * -slopes[0]
    assert result.duration == "24h"
    assert (np.diff(of(result.read(), "heated")["effect"][:8]) < 0).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "Name the covariate"),
        ('variable = "prise"', "Did you mean 'price'"),
        ('variable = "tariff"', "same time every day"),
        ('variable = "price"\nchanges = [10]', "has only been between"),
        ('variable = "price"\nbounds = [1, 2]', "Give bounds in that range"),
        ('variable = "price"\nduration = "45min"', "whole number of 30min"),
        ('variable = "price"\nlevel = "groups"', "the job has none"),
        ('variable = "price"\nwanted = { "17:00-18:00" = 1 }', "Set total = true"),
        ("wanted = { evening = 1 }", "not a range of local times"),
        ("bounds = [2, 1]", "lowest value and then the highest"),
    ],
)
def test_a_question_that_cannot_be_answered_is_refused_with_its_cure(folder, text, message):
    with pytest.raises(InputError, match=message):
        dkernel.response(make_job(folder, f"[response]\n{text}", name="bad"))


@pytest.mark.slow
@pytest.mark.parametrize("column", [0, 1], ids=["price", "temperature"])
def test_the_known_curves_of_morets_toy_model_are_recovered(client, tmp_path, column):
    X, load = make_toy_load(5000)
    index = pd.date_range("2024-01-01", periods=len(X), freq="30min", tz="UTC", name="time")
    covariates = pd.DataFrame(X, index, ["price", "temperature"])
    make_store(tmp_path, pd.DataFrame({"toy": load}, index), covariates)
    text = f'[data]\ncovariates = ["price", "temperature"]\n[response]\nvariable = "{covariates.columns[column]}"'
    table = dkernel.response(make_job(tmp_path, text), client=client).read()

    x, curve = X[:, column], [lambda p: -0.7 * np.arctan(2 * p), lambda t: 2.5 / (t + 2.5) + 0.12 * t.clip(0) ** 2]
    assert_allclose(load - curve[0](X[:, 0]) - curve[1](X[:, 1]), 0, atol=0.45)
    able = [x[(x + change >= x.min()) & (x + change <= x.max())] for change in table["change"]]
    true = [curve[column](x + change) - curve[column](x) for x, change in zip(able, table["change"], strict=True)]
    assert len(table) == 12
    assert_allclose(table["effect"], [moves.mean() for moves in true], rtol=0.05, atol=0.02)
    assert_allclose(table["spread"], [moves.std() for moves in true], atol=0.12)


@pytest.mark.slow
def test_an_effect_planted_in_real_loads_is_found_within_15_percent(real_data):
    table = real_loads()["London, mean of homes"]
    price = random_price(len(table), 6, seed=1)
    answer = ask(table.assign(price=price, load=table["load"] - 0.3 * price), [0.05])
    assert_allclose(answer.tables["effects"]["effect"], -0.015, 0.15)


@pytest.mark.slow
def test_the_interval_of_a_placebo_price_covers_zero_about_nine_times_in_ten(fleet):
    table = fleet[0][["heated"]].set_axis(["load"], axis=1).join(fleet[1]["temperature"])[: 45 * 48]
    prices = (random_price(len(table), 6, seed) for seed in range(60))
    effects = [ask(table.assign(price=price), [0.05], samples=2000).tables["effects"] for price in prices]
    assert 48 <= sum(effect["low"][0] < 0 < effect["high"][0] for effect in effects) <= 59
