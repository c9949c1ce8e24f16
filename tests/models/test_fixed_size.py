import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.kernel_approximation import Nystroem
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from dkernel import FixedSizeLSSVR, GramSearchCV
from dkernel.kernels import RBF, AbsoluteLaplacian, Linear, Polynomial, Sigmoid


def problem(n_rows=300, n_features=4, noise=0.1):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_features))
    return X, 5 + np.sin(X[:, 0]) + X[:, 1] * X[:, -1] + noise * rng.normal(size=n_rows)


@parametrize_with_checks(
    [FixedSizeLSSVR(RBF(3.0)), FixedSizeLSSVR(RBF(3.0), landmarks="cholesky", linear=True, linear_penalty=1.0)]
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)


def test_equals_nystroem_and_ridge_on_the_same_landmarks():
    X, y = problem(3000)
    weights = np.random.default_rng(1).uniform(0, 2, len(y))
    features = Nystroem(gamma=1 / 8, n_components=200, random_state=0).fit(X)
    expected = Ridge(alpha=0.1).fit(features.transform(X), y, weights).predict(features.transform(X))
    model = FixedSizeLSSVR(RBF(2.0), C=10.0, landmarks=features.components_).fit(X, y, weights)
    assert_allclose(model.predict(X), expected, atol=1e-4)


@pytest.mark.parametrize("kernel", [RBF(1.5), AbsoluteLaplacian(3.0), Polynomial(2) + RBF()])
@pytest.mark.parametrize("linear", [[], [0, 2]])
def test_with_every_row_a_landmark_equals_the_dual_lssvr(kernel, linear):
    X, y = problem(120)
    free, K = np.column_stack([X[:, linear], np.ones(120)]), kernel(X)
    system = np.block([[K + np.eye(120) / 10, free], [free.T, np.zeros((len(linear) + 1,) * 2)]])
    alpha, beta = np.split(np.linalg.solve(system, np.append(y, np.zeros(len(linear) + 1))), [120])
    model = FixedSizeLSSVR(kernel, C=10.0, linear=linear).fit(X, y)
    assert_allclose(model.predict(X), K @ alpha + free @ beta, atol=1e-5)
    assert_allclose([*model.coef_[linear], model.intercept_], beta, atol=1e-4)


def test_a_linear_kernel_equals_ridge():
    X, y = problem()
    assert_allclose(FixedSizeLSSVR(Linear(), C=0.1).fit(X, y).predict(X), Ridge(10).fit(X, y).predict(X), atol=1e-9)


def test_a_penalised_linear_part_equals_an_added_linear_kernel():
    X, y = problem(100)
    expected = FixedSizeLSSVR(RBF() + Linear()).fit(X, y).predict(X)
    assert_allclose(FixedSizeLSSVR(RBF(), linear=True, linear_penalty=1.0).fit(X, y).predict(X), expected, atol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "landmarks"),
    [(RBF(2.0), "random"), (RBF(2.0), "entropy"), (RBF(2.0), "cholesky"), (Sigmoid(0.5, lengthscale=2.0), "random")],
)
def test_duplicate_rows_and_constant_columns_do_no_harm(kernel, landmarks):
    X, y = problem(200, 3)
    X, y = np.tile(np.column_stack([X, np.ones(200), X[:, 0]]), (3, 1)), np.tile(y, 3)
    assert FixedSizeLSSVR(kernel, 1e3, n_landmarks=80, landmarks=landmarks, linear=True).fit(X, y).score(X, y) > 0.97


def test_auto_keeps_float32_where_the_answer_holds():
    X, y = problem(12_000, 16, noise=0.5)
    fast, exact = (FixedSizeLSSVR(RBF(4.0), 10.0, dtype=dtype).fit(X, y) for dtype in ("auto", "float64"))
    assert fast.landmarks_.dtype == np.float32
    assert np.std(fast.predict(X) - exact.predict(X)) < 0.01 * np.std(y - exact.predict(X))


@pytest.mark.parametrize(("kernel", "C"), [(RBF(100.0), 1e9), (RBF(2.0), 1e4), (Polynomial(2), 1e3)])
def test_auto_uses_float64_where_rounding_would_show(kernel, C):
    X, y = problem(12_000, 3, noise=0.0)
    y = 5 + X[:, 1] * X[:, 2]
    auto, exact = (FixedSizeLSSVR(kernel, C, dtype=dtype).fit(X, y) for dtype in ("auto", "float64"))
    assert_array_equal(auto.predict(X), exact.predict(X))


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_nearly_noiseless_rows_with_collinear_inputs_are_fitted_to_their_noise(linear, fit_intercept):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 1)) + rng.normal(size=(2000, 4)) * [1, 0.1, 0.03, 0.01]
    y = X[:, 0] ** 3 + (30 * (X[:, 2] - X[:, 3])) ** 2 + rng.normal(0, 1e-6, 2000)
    model = FixedSizeLSSVR(Polynomial(3), 1e14, linear=linear, fit_intercept=fit_intercept)
    weights = rng.uniform(0.5, 2, 2000)
    for fitted in (model.fit(X, y, weights), GramSearchCV(model, Cs=[1.0, 1e14]).fit(X, y, weights)):
        assert np.std(fitted.predict(X) - y) < 1e-3


def test_no_matrix_of_rows_by_landmarks_is_kept():
    X, y = problem(60_000)
    tracemalloc.start()
    FixedSizeLSSVR(dtype="float64").fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60_000 * 256 * 8 / 10


def test_grid_search_reaches_the_kernels_lengthscale():
    search = GridSearchCV(FixedSizeLSSVR(RBF(), 100.0, n_landmarks=60), {"kernel__lengthscale": [0.01, 3.0]}, cv=3)
    assert search.fit(*problem()).best_params_ == {"kernel__lengthscale": 3.0}


@pytest.mark.parametrize("bad", [{"C": 0}, {"landmarks": "best"}, {"linear": [9]}, {"n_landmarks": 0}, {"dtype": "f2"}])
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        FixedSizeLSSVR(**bad).fit(*problem())
