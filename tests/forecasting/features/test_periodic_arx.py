import numpy as np
import pytest
from numpy.testing import assert_allclose

from dkernel.forecasting.features.periodic_arx import Design, Inputs, typical_profile
from dkernel.forecasting.kinds.periodic_arx import PeriodicARX
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_plans

RNG = np.random.default_rng


@pytest.fixture(scope="module")
def fleet():
    return generate_fleet(2, "2024-05-01", "2024-11-01")


@pytest.fixture(scope="module")
def air(fleet):
    return fleet.weather["temperature"].reindex(fleet.loads.index).interpolate().to_numpy()


def profile_of(load, index, air):
    plan, _ = make_plans(index, len(index) - 1, covariates={"temperature": air})
    return typical_profile(load[:-1], Design(plan, Inputs.of(plan, None, None, None)))


@pytest.mark.parametrize(("zero", "degree"), [(0, 1), (32, 1.8), (273.15, 1)])
def test_the_typical_profile_is_free_of_heating_in_any_unit_and_with_gaps(fleet, air, zero, degree):
    index = fleet.loads.index
    shape = 1 + np.sin(np.arange(48) * np.pi / 24) ** 2
    heating = 0.4 * np.maximum(16.5 - air, 0) * (index.hour < 7)
    load = shape[index.hour * 2 + index.minute // 30] + heating + RNG(0).normal(0, 0.05, len(index))
    load[1000:1300] = np.nan
    profile, is_stable = profile_of(load, index, zero + degree * air)
    assert is_stable
    assert heating.reshape(-1)[index.hour < 7].mean() > 1
    assert_allclose(profile, shape, atol=0.1)


def test_an_explosive_load_is_flagged_and_still_gets_a_profile(fleet, air):
    profile, is_stable = profile_of(1.001 ** np.arange(len(air)), fleet.loads.index, air)
    assert not is_stable
    assert np.isfinite(profile).all()


@pytest.mark.parametrize(("horizon", "delay"), [("30min", "0h"), ("1d", "0h"), ("7d", "6h")])
def test_forecasts_over_a_clock_change_use_no_later_reading(fleet, air, horizon, delay):
    index, load = fleet.loads.index, fleet.loads["0002"].to_numpy()
    for origin in index.get_loc("2024-10-27 00:00+01:00") + np.array([0, 3, 4]):
        past, future = make_plans(index, origin - 50, horizon, delay, {"temperature": air}, [origin])
        kind = PeriodicARX(penalty=0.1)
        state = kind.fit(load[: origin - 50], past, RNG(0)).state
        forecast = kind.predict(state, load, future)
        assert_allclose(
            kind.predict(state, np.where(np.arange(len(load)) < future.cutoff[0], load, 99), future), forecast
        )
        assert abs(forecast - load[future.target]).mean() < 0.4 * load[origin - 480 : origin].mean()


def test_the_search_picks_the_penalty_with_the_least_error(fleet, air):
    past, _ = make_plans(fleet.loads.index, 5000, covariates={"temperature": air})
    fit = PeriodicARX().fit(fleet.loads["0001"].to_numpy()[:5000], past, RNG(0))
    assert fit.tuned["penalty"] == fit.search["penalty"][np.argmin(fit.search["rmse"])] >= 0.1


def test_a_price_that_never_changed_in_training_moves_no_forecast(fleet):
    load, price = fleet.loads["0001"].to_numpy(), np.full(len(fleet.loads), 0.3)
    kind, forecasts = PeriodicARX(penalty=0.1), []
    for later in (0.3, 0.5):
        price[4999:] = later
        past, future = make_plans(fleet.loads.index, 4999, covariates={"price": price})
        forecasts.append(kind.predict(kind.fit(load[:4999], past, RNG(0)).state, load, future))
    assert_allclose(*forecasts, atol=1e-6)
