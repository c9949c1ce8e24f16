import numpy as np
from pytest import approx

from dkernel.forecasting import metrics

ACTUAL, FORECAST = [2, 4, np.nan, 10], [1, 7, 5, 10]


def test_errors_match_values_worked_out_on_paper():
    assert metrics.mae(ACTUAL, FORECAST) == approx(4 / 3)
    assert metrics.rmse(ACTUAL, FORECAST) == approx((10 / 3) ** 0.5)
    assert metrics.mape(ACTUAL, FORECAST) == approx((50 + 75) / 3)
    assert metrics.naive_error([1, 3, np.nan, 9, 5]) == 3


def test_skill_compares_only_the_rows_that_both_forecast():
    assert metrics.skill(ACTUAL, FORECAST, [4, np.nan, 0, 10]) == approx(0.5)


def test_undefined_scores_are_nan():
    assert np.isnan([metrics.mape([0, 1], [1, 1]), metrics.mape([-1, 1], [1, 1]), metrics.skill([1], [2], [1])]).all()
