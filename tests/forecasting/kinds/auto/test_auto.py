from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dkernel.forecasting.kinds.auto.kind import Auto
from dkernel.forecasting.kinds.direct import Rows, Scaling, unpack
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.solvers.nystroem import Basis
from tests.helpers import make_plans

LOADS = generate_fleet(1, "2024-01-01", "2024-09-01").loads
LOAD, START = LOADS["0001"].to_numpy(), 230 * 48


def refit(previous, load, stop):
    return Auto().refit(previous, load[:stop], make_plans(LOADS.index, stop)[0], np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit():
    tuned = {"n_landmarks": 64, "lengthscale": 1.0, "C": 0.1}
    return Auto().fit(LOAD[:START], make_plans(LOADS.index, START)[0], np.random.default_rng(0), tuned=tuned)


def test_nightly_steps_equal_a_full_refit_on_the_same_landmarks(fit):
    updated, stop = fit, START + 7 * 48
    for day in range(1, 8):
        updated = refit(updated, LOAD, START + 48 * day)
    old, new = unpack(fit.state["model"]), unpack(updated.state["model"])
    assert_array_equal(new.centres, old.centres)
    rows = Rows.of(LOAD[:stop], make_plans(LOADS.index, stop)[0], Scaling(**fit.state["scaling"]))
    basis = Basis.build(old.kernel, old.centres, linear=range(len(old.slopes)), linear_penalty=5.0)
    gram = basis.gram(rows.X, rows.y, rows.weights * rows.mean_weight / fit.state["mean_weight"])
    exact = basis.expansion(basis.solve(gram, [fit.tuned["C"]])[:, 0])(rows.X)
    assert np.std(new(rows.X) - exact) < 0.01 * np.std(old(rows.X) - exact)


@pytest.mark.parametrize("value", [9.0, np.nan])
def test_a_corrected_reading_brings_a_full_refit(fit, value):
    corrected = LOAD.copy()
    corrected[5000] = value
    assert refit(fit, corrected, START + 48).state["seen"]["last_full_fit"] > fit.state["seen"]["last_full_fit"]


def test_kept_hyper_parameters_give_the_tuned_model_without_a_search():
    fit = Auto().fit(LOAD[:START], make_plans(LOADS.index, START)[0], np.random.default_rng(0))
    again = Auto().fit(LOAD[:START], make_plans(LOADS.index, START)[0], np.random.default_rng(0), tuned=fit.tuned)
    assert fit.search and not again.search
    assert_allclose(again.state["model"]["slopes"], fit.state["model"]["slopes"], atol=1e-3)


def test_no_new_reading_changes_nothing(fit):
    assert_array_equal(refit(fit, LOAD, START).state["model"]["weights"], fit.state["model"]["weights"])


def test_landmarks_in_another_order_bring_a_full_refit(fit):
    model = fit.state["model"]
    turned = model | {"centres": model["centres"][::-1], "weights": model["weights"][::-1]}
    refitted = refit(replace(fit, state=fit.state | {"model": turned}), LOAD, START + 48)
    assert refitted.state["seen"]["last_full_fit"] > fit.state["seen"]["last_full_fit"]


def test_a_shaped_series_gets_a_large_model_and_a_noisy_one_a_blend():
    stop, rng = 120 * 48, np.random.default_rng(0)
    weather = np.cumsum(rng.normal(size=stop + 48)) / 20
    plan, noise = make_plans(LOADS.index, stop, covariates={"temperature": weather})[0], rng.normal(size=stop)
    noisy, shaped = (Auto().fit(load, plan, rng) for load in (noise, weather[:stop] ** 2 + 0.01 * noise))
    assert 1024 not in noisy.search["n_landmarks"]
    assert set(shaped.search["n_landmarks"]) == {64, 192, 1024}
    assert "periodic" in noisy.state
    assert "periodic" not in shaped.state
