import numpy as np
import pytest

from dkernel.kernels import RBF
from dkernel.solvers.nystroem import Basis
from dkernel.solvers.selection import best_landmarks

KERNEL, C = RBF(1.5), 2.0


def objective(landmarks, X, y):
    design = np.column_stack([KERNEL(X, landmarks), X, np.ones(len(X))])
    penalty, m = np.diag([*np.zeros(len(landmarks)), 5, 5, 5, 0]), len(landmarks)
    penalty[:m, :m] = KERNEL(landmarks)
    fit = np.linalg.solve(design.T @ design + penalty / C, design.T @ y)
    return np.sum((y - design @ fit) ** 2) + fit @ penalty @ fit / C


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_each_landmark_is_the_one_that_a_refit_with_every_candidate_would_add(dtype):
    X = np.random.default_rng(0).normal(size=(400, 3)).astype(np.float32).astype(float)
    y = np.sin(2 * X[:, 0]) * X[:, 1] + X[:, 2]
    basis = Basis.build(KERNEL, X[:50], linear=range(3), linear_penalty=5, dtype=dtype)
    assert bool(basis.explained.size) == (dtype == np.float32)
    expected = []
    for _ in range(6):
        left = [row for row in range(50) if row not in expected]
        expected.append(min(left, key=lambda row: objective(X[[*expected, row]], X, y)))
    np.testing.assert_array_equal(best_landmarks(basis, basis.gram(X, y), C, 6), X[expected])


def test_no_landmark_is_chosen_twice_when_the_target_is_constant():
    X = np.random.default_rng(0).normal(size=(50, 3))
    basis = Basis.build(KERNEL, X[:8])
    assert len(np.unique(best_landmarks(basis, basis.gram(X, np.zeros(50)), C, 20), axis=0)) == 8
