import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy.signal import lfilter

from dkernel.forecasting.fit_series import fit_global, pooled_sample
from dkernel.forecasting.kinds.auto.covariates import covariate_gains
from dkernel.forecasting.kinds.auto.kind import Auto
from dkernel.forecasting.kinds.direct import Rows, Scaling
from tests.helpers import make_plans

INDEX = pd.date_range("2024-01-01", periods=152 * 24, freq="h", tz="UTC")
STOP = 150 * 24


def drift(seed, hours=24):
    values = lfilter([1], [1, -np.exp(-1 / hours)], np.random.default_rng(seed).normal(size=len(INDEX)))
    return values / values.std()


HEAT, PRICE, NOISE = drift(0), drift(1, 6), drift(2, 1)
IRRELEVANT = {"walk": np.cumsum(drift(3)), "season": np.arange(len(INDEX)) / 500 + drift(4), "noise": drift(5, 1)}


def gains(load, covariates):
    plan = make_plans(INDEX, STOP, covariates=covariates)[0]
    return covariate_gains(Rows.of(load[:STOP], plan, Scaling.of(load[:STOP], plan)))


def test_only_covariates_that_move_the_load_are_kept_and_the_stronger_counts_for_more():
    found = gains(HEAT**2 - 0.3 * PRICE + 0.3 * NOISE, {"heat": HEAT, "price": PRICE} | IRRELEVANT)
    assert [name for name in found if found[name]] == ["heat", "price"]
    assert found["heat"] > 2 * found["price"]


def test_stations_that_say_the_same_divide_one_gain():
    load = HEAT + 0.5 * NOISE
    found = gains(load, {f"station {k}": HEAT + 0.1 * drift(10 + k) for k in range(4)})
    assert min(found.values()) > 0.7 * max(found.values())
    assert sum(found.values()) == pytest.approx(gains(load, {"heat": HEAT})["heat"], rel=0.15)


@pytest.mark.parametrize("select", [True, False])
def test_a_covariate_that_was_left_out_cannot_move_the_forecast(select):
    kind, load, covariates = Auto(select_covariates=select), HEAT + NOISE, {"heat": HEAT} | IRRELEVANT
    fit = kind.fit(load[: STOP - 24], make_plans(INDEX, STOP - 24, covariates=covariates)[0], np.random.default_rng(0))
    fit = kind.refit(fit, load[:STOP], make_plans(INDEX, STOP, covariates=covariates)[0], np.random.default_rng(0))
    plans = (make_plans(INDEX, STOP, covariates=covariates | {"walk": walk})[1] for walk in (IRRELEVANT["walk"], HEAT))
    assert np.array_equal(*(kind.predict(fit.state, load, plan) for plan in plans)) == select


def test_a_meter_keeps_its_fleet_s_covariates_and_adds_its_own():
    plan = make_plans(INDEX, STOP, covariates={"heat": HEAT, "price": PRICE})[0]
    rng, kind = np.random.default_rng(0), Auto()
    loads = HEAT[:STOP] + 2 * rng.normal(size=(4, STOP))
    shared = fit_global(kind, [pooled_sample(kind, load, plan, 1000, rng) for load in loads], 0)
    assert_array_equal(np.sign(list(shared["gains"].values())), [1, 0])
    own = kind.fit(PRICE[:STOP] + 2 * rng.normal(size=STOP), plan, rng, shared).tuned["covariates"]
    assert own["price"] > own["heat"] > 0
