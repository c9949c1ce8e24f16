import numpy as np
from pytest import approx, raises
from scipy import stats

from dkernel.forecasting.evaluation import metrics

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


def test_relative_and_scaled_errors_match_values_worked_out_on_paper():
    assert metrics.rmspe(ACTUAL, FORECAST) == approx(((50**2 + 75**2) / 3) ** 0.5)
    assert metrics.mase(ACTUAL, FORECAST, [1, 3, np.nan, 9, 5]) == approx(4 / 9)
    assert metrics.rmsse(ACTUAL, FORECAST, [1, 3, np.nan, 9, 5]) == approx(3**-0.5)


def test_interval_scores_match_values_worked_out_on_paper():
    lower, upper = [3, 4, 0, 5], [5, 6, 1, 8]  # one below by 1, one on the edge, a gap, one above by 2
    assert metrics.coverage(ACTUAL, lower, upper) == approx(1 / 3)
    assert metrics.winkler(ACTUAL, lower, upper, 0.2) == approx((12 + 2 + 23) / 3)
    assert metrics.pinball(ACTUAL, lower, 0.1) == approx((0.9 + 0 + 0.5) / 3)
    assert metrics.pinball(ACTUAL, np.transpose([lower, upper]), [0.1, 0.9]) == approx((1.4 + 0.3 + 0.2 + 1.8) / 6)


def test_crps_equals_the_energy_form_and_approaches_the_normals_closed_form():
    members = np.array([0.0, 1.0, 3.0, 7.0])
    energy = abs(members - 2).mean() - abs(members - members[:, None]).mean() / 2
    assert metrics.crps([2], [members], [0.125, 0.375, 0.625, 0.875]) == approx(energy)
    levels, z = np.arange(1, 1000) / 1000, 0.7
    exact = z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5
    assert metrics.crps([z], [stats.norm.ppf(levels)], levels) == approx(exact, rel=1e-3)


def test_pit_lies_between_the_levels_around_the_actual():
    values = metrics.pit([-5, 0.5, 9, np.nan], [[0, 1, 2]] * 4, [0.1, 0.5, 0.9])
    assert np.digitize(values[:3], [0.1, 0.5, 0.9]).tolist() == [0, 1, 3] and np.isnan(values[3])
    assert metrics.pit_distance(values) == approx(stats.kstest(values[:3], "uniform").statistic)


def test_pit_is_uniform_only_for_a_calibrated_forecast_even_with_ties_at_zero():
    actual, levels = np.random.default_rng(0).normal(size=20_000).clip(0), np.arange(1, 100) / 100
    right = np.tile(stats.norm.ppf(levels).clip(0), (len(actual), 1))
    assert metrics.pit_distance(metrics.pit(actual, right, levels)) < 0.025
    assert metrics.pit_distance(metrics.pit(actual, right / 2, levels)) > 0.1


def test_diebold_mariano_one_step_ahead_is_the_paired_t_test():
    first, second = np.random.default_rng(0).exponential(size=(2, 30))
    assert metrics.diebold_mariano(first, second) == approx(tuple(stats.ttest_rel(first, second)))


def test_diebold_mariano_two_steps_ahead_matches_a_value_worked_out_on_paper():
    # The mean is 3 and the autocovariances are 2 and 0.8. The correction is √((5 + 1 − 4 + 2/5) / 5).
    statistic = 3 / (3.6 / 5) ** 0.5 * 0.48**0.5
    result = metrics.diebold_mariano([1, 2, 3, 4, 5], np.zeros(5), horizon=2)
    assert result == approx((statistic, 2 * stats.t.sf(statistic, 4)))


def test_shapes_that_would_broadcast_and_unordered_levels_are_refused():
    with raises(ValueError, match="one shape"):
        metrics.mae([1, 2], [[1], [2]])
    with raises(ValueError, match="levels must rise"):
        metrics.pinball([1], [[1, 2]], [0.9, 0.1])
    with raises(ValueError, match="must have shape"):
        metrics.pinball([1, 2], [1, 2], [0.1, 0.9])


def test_a_zero_without_a_forecast_does_not_undefine_the_percentage_errors():
    assert metrics.mape([0, 4], [np.nan, 3]) == metrics.rmspe([0, 4], [np.nan, 3]) == 25
