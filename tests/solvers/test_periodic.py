import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from dkernel.solvers.periodic import Periodic, fit_periodic

SLOTS = 6


def random_model(size, seed=0):
    rng = np.random.default_rng(seed)
    return Periodic(
        size * rng.normal(size=(SLOTS, 2 * SLOTS)), np.empty((SLOTS, 0)), np.empty((SLOTS, 0)), np.zeros(SLOTS)
    )


def run(model, forcing, days):
    loads = [1.0] * (2 * SLOTS)
    for step in range(days * SLOTS):
        loads.append(model.lags[step % SLOTS] @ loads[-2 * SLOTS :] + forcing[step % SLOTS])
    return np.array(loads)


@pytest.mark.parametrize(("slots", "r"), [(1, 1), (6, 3), (7, 0), (48, 2)])
def test_each_slot_equals_its_own_ridge_regression(slots, r):
    rng = np.random.default_rng(0)
    loads, daily, slotted = rng.normal(5, 1, (60, slots)), rng.normal(size=(60, 2)), rng.normal(size=(60, slots, r))
    days = np.delete(np.arange(2, 60), [5, 6, 30])
    penalties = np.append(np.full(2 * slots, 0.7), rng.uniform(0.1, 2, 2 + r))
    penalties[[slots, 2 * slots - 1]] = 0.07
    model, scales = fit_periodic(loads, daily, slotted, days, penalties), penalties**-0.5
    for slot in range(slots):
        lags = loads.ravel()[(days * slots + slot)[:, None] + np.arange(-2 * slots, 0)]
        ridge = Ridge().fit(np.hstack([lags, daily[days], slotted[days, slot]]) * scales, loads[days, slot])
        assert_allclose([*model.lags[slot], *model.daily[slot], *model.slotted[slot]], ridge.coef_ * scales, atol=1e-10)
        assert_allclose(model.intercept[slot], ridge.intercept_)


def test_the_fixed_point_and_the_simulation_match_a_plain_recursion():
    model, forcing = random_model(0.15), np.arange(SLOTS, dtype=float)
    loads = run(model, forcing, 200)
    assert_allclose(model.fixed_point(forcing), loads[-SLOTS:])
    paths = model.simulate(loads, np.tile(forcing, 202), np.array([12, 17]), 9)
    assert_allclose(paths, [loads[:21], loads[5:26]])


@pytest.mark.parametrize("size", [0.1, 0.2, 0.25, 0.3, 0.5])
def test_a_model_is_stable_when_a_disturbance_dies_out(size):
    model = random_model(size)
    assert model.is_stable() == (abs(run(model, np.zeros(SLOTS), 300)[-SLOTS:]).max() < 1)
