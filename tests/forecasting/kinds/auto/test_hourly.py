import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from dkernel.forecasting.kinds.auto.hourly import fit_hourly, predict_hourly
from dkernel.forecasting.kinds.direct import Rows, Scaling
from dkernel.forecasting.synthetic import generate_fleet
from tests.helpers import make_plans


def test_each_local_hour_is_a_ridge_regression_that_borrows_from_its_neighbours():
    loads = generate_fleet(1, "2024-03-01", "2024-05-01").loads
    load, plan = loads["0001"].where(loads.index.hour != 4).to_numpy(), make_plans(loads.index, len(loads))[0]
    rows = Rows.of(load, plan, Scaling.of(load, plan))
    hours, expected = loads.index.hour[plan.target[rows.index]].to_numpy(), np.empty(len(rows.y))
    # A column of √10 has a tenth of the slopes' penalty.
    X = np.column_stack([rows.X - rows.X.mean(axis=0), np.full(len(rows.y), 10**0.5)])
    for hour in np.unique(hours):
        weights = rows.weights * ((hours == hour) + 0.5 * np.isin((hours - hour) % 24, (1, 23)))
        expected[hours == hour] = Ridge(30, fit_intercept=False).fit(X, rows.y, weights).predict(X[hours == hour])
    coefficients, error = fit_hourly(rows, plan)
    assert_allclose(predict_hourly(coefficients, rows.X, plan.only(rows.index)), expected, atol=3e-3)  # half precision
    assert error == pytest.approx(rows.weights @ (rows.y - expected) ** 2, rel=1e-4)
