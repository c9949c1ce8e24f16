from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dkernel.forecasting.fit_series import fit_series, meter_rng
from dkernel.forecasting.forecast_series import forecast_series
from dkernel.forecasting.kinds.auto.kind import Auto
from dkernel.forecasting.kinds.quantile import Quantile
from dkernel.forecasting.kinds.simple import Profile
from dkernel.forecasting.transform import Transform
from dkernel.metrics import coverage
from tests.helpers import make_plans

INDEX = pd.date_range("2024-01-01", periods=240 * 24, freq="h", tz="Europe/Zurich")
N_TRAIN, LEVELS, EVENING = 140 * 24, np.array([0.02, 0.1, 0.3, 0.5, 0.9, 0.98]), INDEX.hour >= 17
HOME = 1 + np.where(EVENING, 2.0, 0.2) * np.random.default_rng(0).exponential(size=len(INDEX))
NOISE = np.random.default_rng(1).normal(size=len(INDEX))


def fit(kind, load, stop=N_TRAIN, previous=None, quantiles=(0.5,), **options):
    past = replace(make_plans(INDEX, stop, **options)[0], quantiles=quantiles)
    return fit_series(kind, load[:stop], past, meter_rng(0, "a"), {}, previous=previous)


def look(kind, model, load, start=N_TRAIN, track=True, **options):
    plan = make_plans(INDEX, start, origins=np.arange(start, len(INDEX), 24), **options)[1]
    return forecast_series(kind, model, load, plan, {}, np.ones((2, 24)), LEVELS, track=track), plan


@pytest.mark.parametrize("kind", [Auto(), Profile(), Quantile(n_landmarks=64), Quantile(inputs="calendar")], ids=repr)
def test_quantiles_hold_their_levels_and_follow_the_slot_and_the_skew(kind):
    outlook, plan = look(kind, fit(kind, HOME), HOME)
    (_, low, _, middle, high, _), evening = outlook.quantiles, EVENING[plan.target]
    assert (np.diff(outlook.quantiles, axis=0) >= 0).all()
    assert_allclose((HOME[plan.target] < outlook.quantiles).mean(axis=1), LEVELS, atol=0.04)
    assert (high - low)[evening].mean() > 5 * (high - low)[~evening].mean()
    assert (high - middle).mean() > 1.8 * (middle - low).mean()


def test_intervals_widen_with_the_lead_when_errors_build_up():
    walk = 500 + NOISE.cumsum()
    outlook, plan = look(Auto(), fit(Auto(), walk), walk)
    width, lead = outlook.quantiles[4] - outlook.quantiles[1], plan.target - plan.origin
    assert width[lead == 20].mean() > 2 * width[lead == 0].mean()


def test_coverage_recovers_when_the_noise_triples_after_training():
    load = 50 + NOISE * np.where(np.arange(len(INDEX)) < N_TRAIN, 1, 3)
    outlook, plan = look(Auto(), fit(Auto(), load), load)
    late = plan.target > N_TRAIN + 40 * 24
    assert coverage(load[plan.target[late]], *outlook.quantiles[[1, 4]][:, late]) == pytest.approx(0.8, abs=0.05)


def test_nightly_refits_and_the_track_record_each_widen_a_narrow_calibration():
    def covered(model, track):
        outlook, plan = look(Profile(), model, HOME, N_TRAIN + 60 * 24, track)
        return coverage(HOME[plan.target], *outlook.quantiles[[1, 4]])

    model = fit(Profile(), HOME)
    model = nightly = replace(model, calibration=model.calibration | {"places": model.calibration["places"] * 0.6})
    for day in range(4, 61, 4):
        nightly = fit(Profile(), HOME, N_TRAIN + day * 24, nightly)
    shortfall = 0.8 - covered(model, track=False)
    assert shortfall > 0.2
    assert abs(0.8 - covered(model, track=True)) < shortfall / 2
    assert abs(0.8 - covered(nightly, track=False)) < shortfall / 4


@pytest.mark.parametrize("kind", [Auto(), Quantile(n_landmarks=32)], ids=["auto", "quantile"])
@pytest.mark.parametrize(("horizon", "delay"), [("1h", "0h"), ("3d", "5h")])
def test_no_reading_after_the_cutoff_reaches_a_quantile(kind, horizon, delay):
    spans, cutoff = {"horizon": horizon, "delay": delay}, N_TRAIN + 20 * 24 + 7 - int(delay[0])
    model, altered = fit(kind, HOME, **spans), np.where(np.arange(len(HOME)) < cutoff, HOME, 99.0)
    (real, plan), (other, _) = (look(kind, model, load, N_TRAIN + 7, **spans) for load in (HOME, altered))
    known = plan.cutoff <= cutoff
    assert not real.source.any()
    assert_array_equal(real.quantiles[:, known], other.quantiles[:, known])
    assert not np.allclose(real.quantiles[:, ~known], other.quantiles[:, ~known])


def test_a_meter_too_short_for_a_model_gets_rough_quantiles_of_about_the_right_width():
    load = np.where(np.arange(len(HOME)) < N_TRAIN - 72, np.nan, HOME)
    model = fit(Auto(), load)
    outlook, plan = look(Auto(), model, load)
    assert model.status == "short"
    assert 0.7 < coverage(load[plan.target], *outlook.quantiles[[1, 4]]) < 0.92


@pytest.mark.parametrize("name", ["log", "asinh"])
def test_transforms_rise_and_invert_on_spikes_and_negative_prices(name):
    prices = np.array([-500.0, -3, 0, 1, 30, 40, 50, 3000])
    transform = Transform.of(name, prices)
    assert (np.diff(transform.forward(prices)) > 0).all()
    assert_allclose(transform.inverse(transform.forward(prices)), prices, atol=1e-9)


def test_a_transformed_series_is_forecast_by_its_mean_and_not_its_median():
    prices, kind = 40 * np.exp(0.7 * NOISE), Auto(transform="log")
    outlook, plan = look(kind, fit(kind, prices, quantiles=()), prices)
    assert outlook.forecast.mean() == pytest.approx(prices[plan.target].mean(), rel=0.07)
    assert outlook.quantiles[3].mean() == pytest.approx(40, rel=0.07)


def test_negative_prices_get_negative_quantiles():
    prices, kind = np.where(INDEX.hour == 13, 0, 50) + 10 * np.sinh(NOISE), Auto(transform="asinh")
    outlook, plan = look(kind, fit(kind, prices), prices)
    assert np.median(outlook.quantiles[1, INDEX.hour[plan.target] == 13]) < -5


def test_auto_serves_a_month_ahead():
    model = fit(Auto(), HOME, horizon="31d")
    plan = make_plans(INDEX, N_TRAIN, "31d", origins=[N_TRAIN, N_TRAIN + 40 * 24])[1]
    outlook = forecast_series(Auto(), model, HOME, plan, {}, np.ones((2, 24)), LEVELS)
    assert model.calibration and not outlook.source.any()
    assert coverage(HOME[plan.target], *outlook.quantiles[[1, 4]]) == pytest.approx(0.8, abs=0.06)


def test_the_rounding_errors_of_a_constant_covariate_are_not_taken_for_its_spread():
    model = fit(Profile(), HOME, covariates={"price": np.full(len(HOME), 0.3)})
    assert model.calibration["covariates"]["price"][1] == 1


def test_landmarks_that_would_not_fit_in_memory_are_refused_before_they_are_allocated(monkeypatch):
    monkeypatch.setattr("dkernel.solvers.memory.available_bytes", lambda: 10**7)
    assert "A fit with 1,000 landmarks needs" in fit(Quantile(n_landmarks=1000, lengthscale=1, C=1), HOME).error


def test_a_quantile_models_record_widens_its_interval_and_leaves_its_median():
    load, kind = 50 + NOISE * np.where(np.arange(len(INDEX)) < N_TRAIN, 1, 1.5), Quantile(inputs="calendar")
    model = fit(kind, load)
    (tracked, plan), (plain, _) = (look(kind, model, load, N_TRAIN + 56 * 24, track) for track in (True, False))
    after, before = (coverage(load[plan.target], *outlook.quantiles[[1, 4]]) for outlook in (tracked, plain))
    assert before < 0.65 and after > before + 0.08
    assert_array_equal(tracked.forecast, plain.forecast)
