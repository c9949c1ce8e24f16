import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from dkernel.forecasting.kinds.auto.kind import Auto
from dkernel.forecasting.kinds.auto.shifts import follow_shifts
from tests.helpers import make_plans

INDEX = pd.date_range("2024-01-01", periods=100 * 24, freq="h", tz="UTC")
HOME = 0.2 + 0.1 * np.random.default_rng(0).exponential(size=len(INDEX))
DAY, NIGHT, START = np.arange(len(INDEX)) // 24, INDEX.hour < 3, 80


@pytest.mark.parametrize("change", [7.0, -3.0], ids=["car", "export"])
def test_a_new_daily_load_is_forecast_in_full_after_a_week(change):
    load = HOME + change * NIGHT * (DAY >= START)
    past, future = make_plans(INDEX, START * 24, origins=[(START + 7) * 24])
    state = Auto().fit(load[: START * 24], past, np.random.default_rng(0)).state
    added = Auto().predict(state, load, future) - Auto().predict(state, HOME, future)
    assert added[:3].mean() == pytest.approx(change, rel=0.1)


@pytest.mark.parametrize("days", [[85, 86], [80, 81, 82, 83, 84], [87, 88, 89]], ids=["brief", "over", "to come"])
def test_other_odd_days_leave_the_forecast_alone(days):
    future, usual = make_plans(INDEX, START * 24, origins=[87 * 24])[1], np.full(24, 0.3)
    assert_array_equal(follow_shifts(usual, HOME + 7 * NIGHT * np.isin(DAY, days), future), usual)
