import numpy as np
from numpy.testing import assert_allclose

from dkernel.analysis.response.sampling import default_changes, in_range, persistence, sample_events, sample_rows

VALUES = np.random.default_rng(0).uniform(-1, 1, 4000)
CHANGES = np.array([-1.5, 0.2, 1.0])


def exact(change):
    return (np.sin(VALUES + change) - np.sin(VALUES))[abs(VALUES + change) <= 1]


def test_samples_stay_in_range_and_give_the_mean_and_spread_over_all_observations():
    def move(rows, change):
        return np.sin(VALUES[rows] + change) - np.sin(VALUES[rows])

    samples = sample_rows(move, VALUES, CHANGES, 90_000, np.random.default_rng(1))
    for change, sample in zip(CHANGES, samples, strict=True):
        assert len(sample.rows) == 30_000
        assert abs(VALUES[sample.rows] + change).max() <= 1
        assert_allclose([sample.moves.mean(), sample.moves.std()], [exact(change).mean(), exact(change).std()], 0.02)


def test_changes_that_reach_later_events_through_lags_do_not_bias_the_mean():
    def move(shift):
        return np.sin(VALUES + shift) - np.sin(VALUES) + 0.5 * np.roll(shift, 1)

    changes = np.array([0.2, 1.0])
    samples = sample_events(move, VALUES, np.arange(len(VALUES)), changes, 50_000, np.random.default_rng(1))
    assert_allclose([sample.moves.mean() for sample in samples], [exact(change).mean() for change in changes], 0.03)


def test_default_changes_span_three_sigma_and_fit_a_tariff_with_few_levels():
    assert_allclose(default_changes(VALUES)[[0, -1]], np.array([-3, 3]) * VALUES.std(), 0.01)
    tariff = np.repeat(np.float32([0.04, 0.12, 0.67]), [100, 899, 1]).astype(float)
    assert default_changes(tariff).min() >= -0.08
    assert in_range(tariff, 0.55).sum() == 999


def test_persistence_is_how_long_a_value_tends_to_last():
    assert [persistence(VALUES.repeat(hold), 48) for hold in (1, 6, 200)] == [1, 4, 48]
