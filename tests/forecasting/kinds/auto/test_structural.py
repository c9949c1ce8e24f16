from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from dkernel.forecasting.fit_series import fit_series
from dkernel.forecasting.forecast_series import forecast_series
from dkernel.forecasting.kinds.auto.kind import Auto
from dkernel.forecasting.kinds.auto.shares import fit_shares
from dkernel.forecasting.kinds.base import Fit
from dkernel.store.files.bundle import read_bundle, write_bundle
from tests.helpers import make_plans

INDEX = pd.date_range("2023-09-01", "2025-01-05", freq="h", tz="Europe/Zurich", inclusive="left")
STOP = INDEX.get_loc("2024-11-20 00:00")
ORIGINS = np.arange(STOP, len(INDEX), 72)


def drift(seed, hours):
    values = lfilter([1], [1, -np.exp(-1 / hours)], np.random.default_rng(seed).normal(size=len(INDEX)))
    return values / values.std()


HOUR, IS_SHUT = INDEX.hour.to_numpy(), (INDEX.month == 12) & (INDEX.day >= 24)
WEATHER = 10 - 8 * np.cos(2 * np.pi * INDEX.day_of_year.to_numpy() / 365) + 4 * drift(0, 48)
WORK = np.exp(-(((HOUR - 13) / 4) ** 2)) * (INDEX.day_of_week < 5)
LOAD = 50 + 0.08 * (WEATHER - 14) ** 2 + 20 * WORK * ~IS_SHUT + 0.5 * drift(1, 12)


def plans(stop=STOP, origins=ORIGINS, weather=WEATHER):
    past, future = make_plans(INDEX, stop, "3d", covariates={"x": weather}, origins=origins, region="CH")
    return replace(past, quantiles=(0.5,)), future


@pytest.fixture(scope="module")
def model():
    return fit_series(Auto(), LOAD[:STOP], plans()[0], np.random.default_rng(0), {})


@pytest.fixture(scope="module")
def errors(model):
    future = plans()[1]
    lagged = {key: value for key, value in model.state.items() if key != "structural"}
    return [Auto().predict(state, LOAD, future) - LOAD[future.target] for state in (model.state, lagged)]


def test_a_load_that_follows_the_weather_is_forecast_mostly_by_the_structural_model(model, errors):
    assert min(model.tuned["structural"]["shares"]) > 0.6
    assert abs(errors[0]).mean() < 0.7 * abs(errors[1]).mean()


def test_the_shutdown_after_christmas_is_recalled_from_the_year_before(errors):
    shut_working_hours = (IS_SHUT & (WORK > 0.5))[plans()[1].target]
    assert abs(errors[0][shut_working_hours].mean()) < 0.25 * 20


def test_a_forecast_uses_no_later_reading_or_covariate(model):
    origin = STOP + 240
    future = plans(origins=[origin])[1]
    blind = np.where(np.arange(len(INDEX)) < origin, LOAD, 1e3)
    cut = plans(origins=[origin], weather=np.where(np.arange(len(INDEX)) < origin + 30, WEATHER, -40))[1]
    assert_allclose(Auto().predict(model.state, blind, cut)[:30], Auto().predict(model.state, LOAD, future)[:30])


def test_the_days_that_the_kind_remembers_are_enough(model):
    future = plans(origins=[STOP])[1]
    start = STOP - Auto().memory_days * 24
    short = Auto().predict(model.state, LOAD[start:], future.between(start, len(INDEX)))
    assert_allclose(short, Auto().predict(model.state, LOAD, future), atol=0.02)


def test_a_lasting_change_of_level_is_followed(model):
    future = plans(origins=[STOP + 7 * 24])[1]
    raised = LOAD + 10 * (np.arange(len(INDEX)) >= STOP)
    moved = Auto().predict(model.state, raised, future) - Auto().predict(model.state, LOAD, future)
    assert moved.mean() == pytest.approx(10, abs=1.5)


def test_weather_beyond_the_training_range_raises_the_load_and_widens_the_interval(model):
    def forecast(coldest):
        future = plans(origins=[STOP], weather=np.where(np.arange(len(INDEX)) < STOP, WEATHER, coldest))[1]
        result = forecast_series(Auto(), model, LOAD, future, {}, np.ones((2, 24)), np.array([0.1, 0.9]))
        novelty = Auto().reference(model.state, future).novelty[future.target]
        return result.forecast.mean(), np.diff(result.quantiles, axis=0).mean(), novelty.mean()

    edge = np.quantile(WEATHER[:STOP], 0.03)
    seen, unseen = forecast(edge), forecast(WEATHER[:STOP].min() - 4)
    assert seen[2] == 0 < unseen[2]
    assert unseen[0] - seen[0] > 0.6 * 0.08 * ((WEATHER[:STOP].min() - 18) ** 2 - (edge - 14) ** 2)
    assert unseen[1] > 1.4 * seen[1]


def test_a_saved_model_forecasts_the_same(model, tmp_path):
    write_bundle(tmp_path / "state", model.state)
    future = plans()[1]
    assert_array_equal(
        *(Auto().predict(state, LOAD, future) for state in (model.state, read_bundle(tmp_path / "state")))
    )


def test_a_refit_keeps_the_shares_and_takes_in_the_new_days(model):
    stop = STOP + 48
    fit = Auto().refit(Fit(model.state, model.tuned), LOAD[:stop], plans(stop)[0], np.random.default_rng(0))
    assert fit.tuned == model.tuned
    assert fit.state["structural"]["stop"] == model.state["structural"]["stop"] + 48


def test_a_noisy_series_is_not_given_one():
    noisy = LOAD + 30 * np.random.default_rng(0).exponential(size=len(INDEX))
    assert "structural" not in Auto().fit(noisy[:STOP], plans()[0], np.random.default_rng(0)).state


def test_each_lead_goes_to_the_model_that_is_better_there():
    plan, rng = plans()[0], np.random.default_rng(0)
    is_near = plan.target - plan.cutoff < 12
    lagged, structural = (rng.normal(size=len(plan)) * np.where(is_near, *sizes) for sizes in ((1, 3), (3, 1)))
    shares = fit_shares(lagged, structural, np.zeros(len(plan)), plan)
    assert shares[0] < 0.3
    assert shares[-1] > 0.7
