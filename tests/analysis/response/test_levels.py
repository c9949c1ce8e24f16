import numpy as np
from numpy.testing import assert_allclose

from dkernel.analysis.response.sampling import levels_of, onto_levels

TARIFF = np.repeat([0.04, 0.08, 0.12, 0.67, np.nan], [1000, 10, 8000, 500, 10])


def test_a_tariff_has_levels_and_a_temperature_has_none():
    assert levels_of(TARIFF).tolist() == [0.04, 0.12, 0.67]
    assert levels_of(np.random.default_rng(0).normal(10, 6, 5000).round()) is None


def test_a_shift_lands_on_the_levels_beside_it_and_keeps_its_mean():
    values, draws = np.full(1000, 0.12), np.arange(1000) / 1000
    shift = onto_levels(values, np.full(1000, 0.11), levels_of(TARIFF), draws)
    assert_allclose(np.unique(values + shift), [0.12, 0.67])
    assert_allclose(shift.mean(), 0.11, atol=1e-3)
