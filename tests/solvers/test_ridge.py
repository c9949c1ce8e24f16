import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from dkernel.solvers.ridge import ridge_path


@given(st.integers(1, 12), st.integers(1, 3), st.sampled_from([1, 3, 9]), st.integers(0, 99))
def test_path_equals_a_direct_solve_for_each_penalty(penalised, free, n_penalties, seed):
    rng = np.random.default_rng(seed)
    X, y = rng.normal(size=(40, penalised + free)), rng.normal(size=40)
    root = np.tril(rng.normal(0, 0.3, (penalised, penalised)), -1) + np.eye(penalised)
    penalties, metric = np.logspace(-3, 2, n_penalties), block_diag(root @ root.T, np.zeros((free, free)))
    expected = [np.linalg.solve(X.T @ X + penalty * metric, X.T @ y) for penalty in penalties]
    assert_allclose(ridge_path(X.T @ X, X.T @ y, root, penalties).T, expected, atol=1e-9)
