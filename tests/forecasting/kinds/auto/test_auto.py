from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dkernel.forecasting.kinds.auto.kind import Auto
from dkernel.forecasting.kinds.auto.update import OPEN_DAYS
from dkernel.forecasting.kinds.base import FOR_UPDATES
from dkernel.forecasting.kinds.direct import Rows, Scaling, unpack
from dkernel.forecasting.synthetic import generate_fleet
from dkernel.solvers.nystroem import Basis
from tests.helpers import make_plans

LOADS = generate_fleet(1, "2024-01-01", "2024-09-05").loads
LOAD, START = LOADS["0001"].to_numpy(), 230 * 48


def refit(previous, load, stop):
    return Auto().refit(previous, load[:stop], make_plans(LOADS.index, stop)[0], np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit():
    tuned = {"n_landmarks": 64, "lengthscale": 1.0, "C": 0.1}
    return Auto().fit(LOAD[:START], make_plans(LOADS.index, START)[0], np.random.default_rng(0), tuned=tuned)


def as_delivered(day):
    """The load as it stands `day` days on: one day is three days late, and another is wrong for a week."""
    load = LOAD.copy()
    if day < 5:
        load[START + 48 : START + 96] = np.nan
    if day < 10:
        load[START + 96 : START + 144] *= 2
    return load


def last_full_fit(fit):
    return fit.state[FOR_UPDATES]["last_full_fit"]


@pytest.mark.parametrize("days", [range(1, 15), [3, 14]], ids=["nightly", "missed nights"])
def test_steps_with_late_and_corrected_readings_equal_a_full_refit_on_the_same_landmarks(fit, days):
    updated, stop = fit, START + 14 * 48
    for day in days:
        updated = refit(updated, as_delivered(day), START + 48 * day)
    assert last_full_fit(updated) == last_full_fit(fit)
    old, new = unpack(fit.state["model"]), unpack(updated.state["model"])
    assert_array_equal(new.centres, old.centres)
    rows = Rows.of(LOAD[:stop], make_plans(LOADS.index, stop)[0], Scaling(**fit.state["scaling"]))
    basis = Basis.build(old.kernel, old.centres, linear=range(len(old.slopes)), linear_penalty=5.0)
    gram = basis.gram(rows.X, rows.y, rows.weights * rows.mean_weight / fit.state[FOR_UPDATES]["mean_weight"])
    exact = basis.expansion(basis.solve(gram, [fit.tuned["C"]])[:, 0])(rows.X)
    assert np.std(new(rows.X) - exact) < 0.01 * np.std(old(rows.X) - exact)


@pytest.mark.parametrize("value", [9.0, np.nan])
def test_a_corrected_settled_reading_brings_a_full_refit(fit, value):
    corrected = LOAD.copy()
    corrected[5000] = value
    assert last_full_fit(refit(fit, corrected, START + 48)) > last_full_fit(fit)


@pytest.mark.parametrize("when", ["in the full fit", "in an update"])
def test_a_wild_open_day_leaves_no_trace_once_it_is_corrected(fit, when):
    wild, stop = LOAD.copy(), START + 48 * (when == "in an update")
    wild[stop - 60 : stop - 12] *= 1e6 if when == "in an update" else 100
    plan, rng = make_plans(LOADS.index, stop)[0], np.random.default_rng(0)
    spoilt = refit(fit, wild, stop) if stop > START else Auto().fit(wild[:stop], plan, rng, tuned=fit.tuned)
    future = make_plans(LOADS.index, stop + 48)[1]
    mended, clean = (Auto().predict(refit(each, LOAD, stop + 48).state, LOAD, future) for each in (spoilt, fit))
    assert np.std(mended - clean) < 0.1 * np.nanstd(LOAD)


def test_kept_hyper_parameters_give_the_tuned_model_without_a_search():
    fit = Auto().fit(LOAD[:START], make_plans(LOADS.index, START)[0], np.random.default_rng(0))
    again = Auto().fit(LOAD[:START], make_plans(LOADS.index, START)[0], np.random.default_rng(0), tuned=fit.tuned)
    assert fit.search and not again.search
    assert_allclose(again.state["model"]["slopes"], fit.state["model"]["slopes"], atol=1e-3)


def test_no_new_reading_changes_nothing(fit):
    assert_allclose(refit(fit, LOAD, START).state["model"]["slopes"], fit.state["model"]["slopes"], atol=1e-5)


def test_a_silent_meter_is_refitted_only_if_readings_that_it_had_are_withdrawn(fit):
    silent, updated = np.where(np.arange(len(LOAD)) < START, LOAD, np.nan), fit
    for day in (5, 10, 15):
        updated = refit(updated, silent, START + 48 * day)
    assert last_full_fit(updated) == last_full_fit(fit)
    silent[START - OPEN_DAYS * 48 :] = np.nan
    assert last_full_fit(refit(fit, silent, START + 48)) > last_full_fit(fit)


def test_landmarks_in_another_order_bring_a_full_refit(fit):
    model = fit.state["model"]
    turned = model | {"centres": model["centres"][::-1], "weights": model["weights"][::-1]}
    refitted = refit(replace(fit, state=fit.state | {"model": turned}), LOAD, START + 48)
    assert last_full_fit(refitted) > last_full_fit(fit)


def test_a_shaped_series_gets_a_large_model_and_a_noisy_one_a_blend():
    stop, rng = 120 * 48, np.random.default_rng(0)
    weather = np.cumsum(rng.normal(size=stop + 48)) / 20
    plan, noise = make_plans(LOADS.index, stop, covariates={"temperature": weather})[0], rng.normal(size=stop)
    noisy, shaped = (Auto().fit(load, plan, rng) for load in (noise, weather[:stop] ** 2 + 0.01 * noise))
    assert 1024 not in noisy.search["n_landmarks"]
    assert set(shaped.search["n_landmarks"]) == {64, 192, 1024}
    assert "periodic" in noisy.state
    assert "periodic" not in shaped.state
