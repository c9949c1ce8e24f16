import numpy as np
import pytest

from dkernel.kernels import RBF, Linear
from dkernel.kernels.landmarks import METHODS, by_cholesky, by_entropy, select_landmarks

KERNEL = RBF(0.7)


@pytest.fixture
def X():
    rng = np.random.default_rng(0)
    return np.vstack([rng.normal(0, 0.3, (360, 2)), rng.uniform(-4, 4, (40, 2))])


def select(X, method, seed=0):
    return select_landmarks(X, 25, method, KERNEL, np.random.default_rng(seed))


@pytest.mark.parametrize("method", METHODS)
def test_landmarks_are_distinct_rows_that_the_seed_decides(X, method):
    assert len(set(select(X, method))) == 25
    assert select(X, method).tolist() == select(X, method).tolist() != select(X, method, seed=1).tolist()


def test_entropy_makes_the_swaps_of_a_naive_search(X):
    order = np.random.default_rng(3).permutation(len(X))
    chosen = order[:10]
    for candidate in order[10:210]:
        trials = [chosen, *(np.where(np.arange(10) == j, candidate, chosen) for j in range(10))]
        chosen = min(trials, key=lambda rows: RBF(2.0)(X[rows]).sum())
    assert by_entropy(X, 10, RBF(2.0), np.random.default_rng(3)).tolist() == chosen.tolist()


def test_cholesky_approximates_the_kernel_better_than_random_rows(X):
    def unexplained(rows):
        cross = KERNEL(X, X[rows])
        return np.trace(KERNEL(X) - cross @ np.linalg.pinv(cross[rows], hermitian=True) @ cross.T)

    assert unexplained(select(X, "cholesky")) < 0.7 * unexplained(select(X, "random"))


def test_cholesky_stops_at_the_rank_of_the_kernel(X):
    assert len(by_cholesky(X, 25, Linear(), np.random.default_rng(0))) == 2
