import numpy as np

from dkernel.forecasting.kinds.auto.search import Trial, basis_on
from dkernel.forecasting.kinds.direct import Rows
from dkernel.kernels import RBF


def test_the_search_of_C_goes_past_the_end_of_its_grid():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 2)).astype(np.float32)
    rows = Rows(["a", "b"], X, np.sin(2 * X[:, 0]) + 0.1 * rng.normal(size=600), np.ones(600), np.arange(600))
    trial, wide = (Trial.run(basis_on(RBF(), X[:40]), rows, Cs) for Cs in ([1e-3, 1e-2], np.logspace(-3, 4, 29)))
    assert trial.Cs.max() > 1
    assert trial.errors.min() < 1.05 * wide.errors.min()
