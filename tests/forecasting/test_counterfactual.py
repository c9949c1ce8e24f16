import numpy as np
import pytest
from numpy.testing import assert_allclose

from dkernel.forecasting.counterfactual import CrossFit, PastDays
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
    model = CrossFit.of(kind_class(kind)(), load, days, np.random.default_rng(0))
    move = model.row_moves("temperature", model.lead % 12)
    for day, start in [(20, 0), (30, 24)]:
        rows = np.flatnonzero(days.day[model.index] == day)[start : start + 12]
        shift = np.zeros(len(load))
        shift[model.target[rows]] = -3.0
        expected = model.moves("temperature", shift)[rows]
        assert expected.mean() > 0.03
        assert_allclose(move(rows, np.full(12, -3.0)), expected, atol=1e-3)
