import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dkernel.tuning.swarm import SEARCHES

pytestmark = pytest.mark.parametrize("method", SEARCHES)
BOUNDS, CENTRE = np.array([[-5, 5], [0, 10], [-2, 2]]), np.array([1.0, 7.0, -0.5])


def bowl(points):
    return np.square(points - CENTRE).sum(axis=1)


def run(method, evaluate=bowl, bounds=BOUNDS, seed=0, population=12, generations=30):
    rng = np.random.default_rng(seed)
    return SEARCHES[method](evaluate, bounds, population=population, generations=generations, rng=rng)


def test_a_search_ends_far_nearer_the_minimum_than_as_many_random_points(method):
    results = [run(method, seed=seed) for seed in range(9)]
    drawn = np.random.default_rng(0).uniform(*BOUNDS.T, (9, len(results[0].losses), 3))
    by_chance = np.median([bowl(points).min() for points in drawn])
    assert np.median([result.losses.min() for result in results]) < by_chance / 100


def test_the_deepest_of_many_valleys_is_found(method):
    def rastrigin(points):
        return (points**2 + 10 - 10 * np.cos(2 * np.pi * points)).sum(axis=1)

    results = [run(method, rastrigin, [[-4, 5]] * 2, seed, population=30, generations=40) for seed in range(9)]
    assert sum(abs(result.best).max() < 0.1 for result in results) >= 6


def test_the_seed_decides_the_search(method):
    assert_array_equal(run(method).points, run(method).points)
    assert not np.array_equal(run(method).points, run(method, seed=1).points)


def test_whole_generations_are_evaluated_within_the_bounds_and_recorded(method):
    calls = []
    result = run(method, lambda points: calls.append(points) or bowl(points), [[2, 5], [3, 3], [-2, 2]], generations=3)
    assert [len(points) for points in calls] == {"pso": [12, 12, 12], "cuckoo": [12, 12, 3, 12, 3]}[method]
    assert_array_equal(result.points, np.concatenate(calls))
    assert_allclose(result.losses, bowl(result.points))
    assert (result.points >= [2, 3, -2]).all() and (result.points <= [5, 3, 2]).all()


def test_points_that_fail_are_never_the_best(method):
    assert 1.5 <= run(method, lambda points: np.where(points[:, 0] < 1.5, np.nan, bowl(points))).best[0] < 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [[1, 0]]}, "bounds"),
        ({"bounds": [0, 1]}, "bounds"),
        ({"population": 1}, "population"),
        ({"evaluate": lambda points: 0.0}, "one loss for each"),
    ],
)
def test_bad_arguments_are_named(method, options, message):
    with pytest.raises(ValueError, match=message):
        run(method, **options)
