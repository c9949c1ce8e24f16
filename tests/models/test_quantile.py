import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import train_test_split
from sklearn.utils.estimator_checks import parametrize_with_checks

from dkernel import KernelQuantileRegressor
from dkernel.kernels import RBF, AbsoluteLaplacian, Linear, Sigmoid
from dkernel.metrics import pinball

LEVELS = [0.1, 0.5, 0.9]


def problem(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (n_rows, 2))
    X = X[np.argsort(X[:, 0])]
    return X, np.sin(2 * X[:, 0]) + (0.6 + X[:, 1] / 4) * rng.exponential(size=n_rows)


def curves(model, X):
    """The fitted functions, before they are kept from crossing."""
    return model.kernel_(X, model.support_vectors_) @ model.dual_coef_.T + model.intercept_


def objective(model, X, y, weights=1.0):
    errors, tau = y[:, None] - curves(model, X), model.quantiles_
    norms = np.einsum("ki,ij,kj->k", model.dual_coef_, model.kernel_(model.support_vectors_), model.dual_coef_)
    return norms / 2 + model.C * (weights * np.maximum(tau * errors, (tau - 1) * errors).T).sum(axis=1)


@parametrize_with_checks([KernelQuantileRegressor(RBF(3.0)), KernelQuantileRegressor(RBF(3.0), n_landmarks=20)])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kernel", [RBF(1.0), AbsoluteLaplacian(2.0), Linear() + RBF(0.5)], ids=repr)
def test_equals_a_general_qp_solver(kernel):
    X, y = problem(40)
    K, weights = kernel(X), np.random.default_rng(1).uniform(0.5, 2, 40)
    model = KernelQuantileRegressor(kernel, 3.0, LEVELS, tol=1e-8).fit(X, y, weights)
    for tau, alpha, primal in zip(LEVELS, model.dual_coef_, objective(model, X, y, weights), strict=True):
        dual = minimize(
            lambda a: (a @ K @ a / 2 - y @ a, K @ a - y),
            np.zeros(40),
            jac=True,
            method="SLSQP",
            bounds=np.outer(3.0 * weights, [tau - 1, tau]),
            constraints={"type": "eq", "fun": np.sum, "jac": np.ones_like},
            options={"ftol": 1e-13, "maxiter": 1000},
        )
        assert_allclose(K @ alpha, K @ dual.x, atol=1e-4)
        assert_allclose(primal, -dual.fun, rtol=1e-6)


def test_the_duality_gap_closes_on_more_rows_than_one_round_takes():
    X, y = problem(1200)
    model = KernelQuantileRegressor(AbsoluteLaplacian(3.0), 5.0, LEVELS, tol=1e-7).fit(X, y)
    alpha, tau = model.dual_coef_, np.array(LEVELS)[:, None]
    assert abs(alpha.sum(axis=1)).max() < 1e-8 and (alpha <= 5 * tau).all() and (alpha >= 5 * (tau - 1)).all()
    assert_allclose(objective(model, X, y), alpha @ y - (alpha @ model.kernel_(X) * alpha).sum(axis=1) / 2, rtol=1e-6)


@pytest.mark.parametrize("n_landmarks", [None, 40])
def test_the_share_of_points_below_each_quantile_is_its_level(n_landmarks):
    (X, y), (X_new, y_new) = problem(1500), problem(4000, seed=1)
    model = KernelQuantileRegressor(RBF(1.0), 1.0, LEVELS, n_landmarks=n_landmarks).fit(X, y)
    errors = y[:, None] - curves(model, X)
    assert ((errors < -1e-3).mean(axis=0) <= LEVELS).all() and ((errors < 1e-3).mean(axis=0) >= LEVELS).all()
    assert_allclose((y_new[:, None] < model.predict(X_new)).mean(axis=0), LEVELS, atol=0.03)


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_fixed_size_with_every_row_a_landmark_is_the_exact_fit(unit):
    X, y = problem(200)
    exact, fixed = (
        KernelQuantileRegressor(RBF(1.0), 10 * unit, LEVELS, n_landmarks=count, tol=1e-6).fit(X, y * unit)
        for count in (None, 200)
    )
    assert_allclose(objective(fixed, X, y * unit), objective(exact, X, y * unit), rtol=2e-3)


def test_a_path_along_c_equals_separate_fits():
    X, y = problem(300)
    model = KernelQuantileRegressor(RBF(1.0), quantiles=LEVELS, tol=1e-7)
    for C, warm in zip([0.5, 8.0, 2.0], model.fit_path(X, y, [0.5, 8.0, 2.0]), strict=True):
        assert_allclose(objective(warm, X, y), objective(model.set_params(C=C).fit(X, y), X, y), rtol=1e-6)


@pytest.mark.parametrize("kernel", [RBF(0.5), Sigmoid()], ids=repr)
def test_quantiles_never_cross_and_the_median_stays(kernel):
    (X, y), (X_new, _) = problem(60), problem(300, seed=1)
    model = KernelQuantileRegressor(kernel, 30.0, np.arange(9, 0, -1) / 10).fit(X, y)
    assert (np.diff(curves(model, X_new)) < -1e-3).any()
    assert (np.diff(model.predict(X_new)) <= 0).all()
    assert_allclose(model.predict(X_new)[:, 4], curves(model, X_new)[:, 4])


@pytest.mark.parametrize("quantiles", [[], [0.0, 0.5], 90, "median", [[0.5]], [np.nan]])
def test_bad_levels_are_refused(quantiles):
    with pytest.raises(ValueError, match="quantiles must be between 0 and 1"):
        KernelQuantileRegressor(quantiles=quantiles).fit(*problem(10))


def test_too_many_rows_are_refused_by_naming_the_fixed_size_form():
    with pytest.raises(MemoryError, match="n_landmarks"):
        KernelQuantileRegressor().fit(np.arange(1e6)[:, None], np.zeros(10**6))


def test_an_unfinished_fit_warns():
    with pytest.warns(ConvergenceWarning):
        KernelQuantileRegressor(C=100.0, max_iter=3).fit(*problem(100))


def test_reproduces_pernigos_melbourne_figure(real_data):
    table, levels = pd.read_parquet(real_data / "melbourne/melbourne.parquet"), np.arange(1, 10) / 10
    X, X_test, y, y_test = train_test_split(table[["Yt-1"]], table["Yt"], test_size=0.2, random_state=0)
    model = KernelQuantileRegressor(RBF(50**0.5), 10.0, levels).fit(X, y)
    assert 9 * pinball(y_test, model.predict(X_test), levels) == pytest.approx(10.0315, rel=0.005)
