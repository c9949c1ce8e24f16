import numpy as np
from numpy.testing import assert_allclose

from dkernel.analysis.response.steering import best_signal, flexibility

PLANNED, BOUNDS = np.full(12, 0.2), (0.1, 0.6)


def respond(path):
    """A saturating fall, half of which comes back in the next step."""
    fall = np.tanh(3 * (path - PLANNED))
    return -fall + 0.5 * np.append(0, fall[:-1])


def test_a_reachable_change_is_met_by_the_path_that_gives_it():
    path = np.random.default_rng(0).uniform(0.12, 0.5, 12)
    assert_allclose(best_signal(respond, PLANNED, BOUNDS, respond(path)), path, atol=0.01)


def test_a_change_out_of_reach_drives_the_signal_to_its_bound():
    signal = best_signal(respond, PLANNED, BOUNDS, -5.0 * (np.arange(12) == 6))
    assert_allclose(signal[6], 0.6)
    assert (signal >= 0.1).all()


def test_a_load_that_does_not_respond_keeps_the_plan():
    assert_allclose(best_signal(np.zeros_like, PLANNED, BOUNDS, np.ones(12)), PLANNED)


def test_flexibility_counts_the_rebound_within_an_event_and_none_from_the_one_before():
    down, up = flexibility(respond, PLANNED, BOUNDS, 2)
    assert_allclose(down, np.tile([-1, -0.5], 6) * np.tanh(1.2))
    assert_allclose(up, np.tile([1, 0.5], 6) * np.tanh(0.3))
