import numpy as np
import pytest
from numpy.testing import assert_allclose

from dkernel.kernels import RBF
from dkernel.solvers.nystroem import Basis, squared_errors

# Lags of a smooth series, which make the landmarks' columns nearly equal.
rng = np.random.default_rng(0)
SERIES = np.convolve(rng.normal(size=4100), np.hanning(40), "valid") / 4 + rng.normal(0, 0.15, 4061)
X = np.lib.stride_tricks.sliding_window_view(SERIES, 16)
y = np.sin(2 * X[:, 0]) * X[:, -1] + rng.normal(0, 0.05, len(X))


def fitted(dtype):
    basis = Basis.build(RBF(6.0), X[::30], linear=[0, 3], level=0.3, dtype=dtype)
    gram = basis.gram(X, y)
    coefficients = basis.solve(gram, [10.0])
    return basis, basis.expansion(coefficients[:, 0])(X), squared_errors(gram, coefficients)[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_gram_matrix_gives_the_error_of_the_predictions(dtype):
    _, predictions, error = fitted(dtype)
    assert_allclose(error, np.sum((y - predictions) ** 2), rtol=1e-3)


def test_float32_holds_on_nearly_equal_columns():
    (basis, single, _), (_, double, _) = fitted(np.float32), fitted(np.float64)
    assert basis.explained.size
    assert np.std(single - double) < 0.02 * np.std(y - double)


@pytest.mark.parametrize(("lengthscale", "C", "holds"), [(6.0, 1.0, True), (30.0, 1e6, False)])
def test_the_check_of_float32_agrees_with_a_float64_fit(lengthscale, C, holds):
    bases = [Basis.build(RBF(lengthscale), X[::30], dtype=dtype) for dtype in (np.float32, np.float64)]
    single, double = (basis.expansion(basis.solve(basis.gram(X, y), [C])[:, 0])(X) for basis in bases)
    assert (np.std(single - double) < 0.02 * np.std(y - double)) == holds
    assert (bases[0].may_resolve(len(y), C) and bases[0].has_resolved(bases[0].gram(X, y), C)) == holds


def test_gram_matrices_of_disjoint_rows_add():
    basis = Basis.build(RBF(4.0), X[::300])
    assert_allclose(basis.gram(X[:900], y[:900]) + basis.gram(X[900:], y[900:]), basis.gram(X, y), atol=1e-9)
