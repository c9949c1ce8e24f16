import numpy as np
import pytest
from numpy.testing import assert_allclose

from dkernel.analysis.response.counterfactual import CrossFit, PastDays
from dkernel.forecasting.kinds import kind_class
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_plans


@pytest.fixture(scope="module")
def history():
    fleet = generate_fleet(2, "2024-09-10", "2024-11-05")
    air = fleet.weather["temperature"].reindex(fleet.loads.index).interpolate().to_numpy()
    plan, _ = make_plans(fleet.loads.index, len(air) - 48, delay="2h", covariates={"temperature": air})
    return fleet.loads["0002"].to_numpy()[:-48], PastDays(plan, plan.clock.first + len(plan.clock))


def test_no_day_is_forecast_by_a_model_that_trained_on_it(history):
    _, days = history
    assert all(not np.isin(a.target, b.target).any() for a, b in zip(days.halves, days.trainings, strict=True))
    assert (np.diff(days.plan.target) == 1).all()


@pytest.mark.parametrize("kind", ["auto", "fixed_size"])
def test_changing_the_inputs_of_a_row_equals_forecasting_under_the_changed_covariate(history, kind):
    load, days = history
    model = CrossFit.of(kind_class(kind)().for_counterfactuals(), load, days, np.random.default_rng(0))
    move = model.row_moves("temperature", model.lead % 12)
    for day, start in [(20, 0), (30, 24)]:
        rows = np.flatnonzero(days.day[model.index] == day)[start : start + 12]
        shift = np.zeros(len(load))
        shift[model.target[rows]] = -3.0
        expected = model.moves("temperature", shift)[rows]
        assert expected.mean() > 0.03
        assert_allclose(move(rows, np.full(12, -3.0)), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "keys"),
    [("arx", {"C": 1.0, "day_lags": (1,)}), ("quantile", {"inputs": "calendar", "n_landmarks": 32})],
    ids=["arx", "calendar"],
)
def test_a_kind_that_fits_on_every_position_still_leaves_out_the_held_out_half(history, name, keys):
    load, days = history
    plan, kind = days.trainings[0], kind_class(name)(**keys)
    # The middle of a held-out week, which no lag of a training row reaches. Reversed, it keeps the scaling.
    held_out, altered = days.plan.target[days.day == 16], load.copy()
    altered[held_out] = load[held_out[::-1]]
    first, second = (kind.fit(series, plan, np.random.default_rng(0)).state for series in (load, altered))
    assert_allclose(kind.predict(first, load, days.halves[0]), kind.predict(second, load, days.halves[0]), atol=1e-4)


def test_a_transform_is_applied_and_moves_come_back_in_the_loads_unit(history):
    _, days = history
    air = days.plan.covariates["temperature"]
    load = 100 * np.exp(0.2 * air + 0.02 * np.random.default_rng(0).normal(size=len(air)))
    model = CrossFit.of(kind_class("arx")(C=100.0, transform="log"), load, days, np.random.default_rng(0))
    moves = model.moves("temperature", 1.0 * np.isin(np.arange(len(air)), model.target[model.lead == 0]))
    assert np.corrcoef(moves[model.lead == 0], load[model.target[model.lead == 0]])[0, 1] > 0.9
    assert np.median((moves / load[model.target])[model.lead == 0]) == pytest.approx(np.expm1(0.2), rel=0.2)
