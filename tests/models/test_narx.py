import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from dkernel import LSSVR, SVR, FixedSizeLSSVR
from dkernel.kernels import RBF, Autoregressive, Even, Odd, Polynomial, Subset
from dkernel.kernels.spec import from_spec, to_spec
from dkernel.models.narx import NARX


def system(n_rows, rho=(), noise=0.1):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(n_rows, 1)), np.zeros(n_rows)
    errors = lfilter([1], [1, *np.negative(rho)], rng.normal(0, noise, n_rows))
    for t in range(2, n_rows):
        y[t] = 0.6 * y[t - 1] - 0.2 * y[t - 2] + np.sin(2 * x[t, 0]) + 1 + errors[t]
    return x, y


each_form = pytest.mark.parametrize("form", [LSSVR, FixedSizeLSSVR])


@pytest.mark.parametrize(
    "kernel", [Even(RBF()), Odd(Polynomial()), Subset(RBF(), [3, 0]), Autoregressive(RBF(), [0.5])]
)
def test_an_equivalent_kernel_is_positive_and_survives_saving(kernel):
    X = np.random.default_rng(0).normal(size=(70, 4))
    assert np.linalg.eigvalsh(kernel(X)).min() > -1e-9
    assert_allclose(kernel(X), kernel(X).T, atol=1e-10)
    assert_allclose(kernel.diag(X), kernel(X).diagonal())
    assert_allclose(from_spec(to_spec(kernel))(X), kernel(X))


@each_form
@pytest.mark.parametrize(("symmetric", "sign"), [(Even, 1), (Odd, -1)])
def test_symmetry_equals_fitting_the_mirrored_rows_too(form, symmetric, sign):
    X, y = system(60)
    mirrored = LSSVR(RBF(), 5.0, fit_intercept=sign > 0).fit(np.vstack([X, -X]), np.append(y, sign * y))
    model = form(symmetric(RBF()), 10.0, fit_intercept=sign > 0).fit(X, y)
    assert_allclose(model.predict(X + 0.1), mirrored.predict(X + 0.1), atol=1e-5)
    assert_allclose(model.predict(-X), sign * model.predict(X), atol=1e-8)


@each_form
@pytest.mark.parametrize("rho", [[], [0.5], [0.6, -0.3]])
@pytest.mark.parametrize("partial", [False, True])
def test_each_structure_solves_espinozas_equations(form, rho, partial):
    x, y = system(80)
    Z, q = np.column_stack([y[1:-1], y[:-2], x[2:]]), len(rho)
    K = RBF()(Z[:, 2:] if partial else Z)
    free = np.column_stack([Z[:, : 2 * partial], np.ones(len(Z))])
    D = sum(tap * np.eye(len(Z) - q, len(Z), q - k) for k, tap in enumerate([1, *np.negative(rho)]))
    p = free.shape[1]
    bordered = np.block([[D @ K @ D.T + np.eye(len(D)) / 10, D @ free], [free.T @ D.T, np.zeros((p, p))]])
    alpha, beta = np.split(np.linalg.solve(bordered, np.append(D @ y[2:], np.zeros(p))), [len(D)])
    expected = y[2 + q :] - D @ (y[2:] - K @ D.T @ alpha - free @ beta)

    parts = {"linear": "outputs", "nonlinear": "inputs"} if partial else {}
    model = NARX(form(RBF(), 10.0), lags=2, rho=rho, **parts).fit(x, y)
    assert_allclose(model.predict(x, y), np.append([np.nan] * (2 + q), expected), atol=1e-5)
    assert_allclose([*model.coefficients_.values(), model.intercept_], beta, atol=1e-3)


@pytest.mark.parametrize("estimator", [None, SVR(), FixedSizeLSSVR(n_landmarks=20)])
def test_a_simulation_is_one_step_prediction_on_its_own_output(estimator):
    x, y = system(120, [0.5])
    model = NARX(estimator, lags=[1, 3], input_lags=1, rho=[0.4, 0.2]).fit(x, y)
    run = model.simulate(x, y[:20])
    assert_allclose(run[:20], y[:20])
    assert_allclose(model.predict(x, run)[20:], run[20:], atol=1e-9)


@pytest.mark.parametrize("rho", [[0.7], [0.5, -0.4]])
def test_the_linear_coefficients_and_rho_are_recovered(rho):
    x, y = system(3000, rho, noise=0.3)
    model = NARX(
        FixedSizeLSSVR(C=100.0, n_landmarks=30), lags=2, linear="outputs", nonlinear="inputs", ar_order=len(rho)
    )
    model.fit(x, y)
    assert model.coefficients_ == pytest.approx({"y[t-1]": 0.6, "y[t-2]": -0.2}, abs=0.03)
    assert_allclose(model.rho_, rho, atol=0.08)


def test_without_an_estimator_it_is_least_squares():
    x, y = system(200)
    expected = np.linalg.lstsq(np.column_stack([y[:-1], x[1:], x[:-1], np.ones(199)]), y[1:])[0]
    model = NARX(input_lags=1).fit(pd.DataFrame({"u": x[:, 0]}), y)
    assert list(model.coefficients_) == ["y[t-1]", "u[t]", "u[t-1]"]
    assert_allclose([*model.coefficients_.values(), model.intercept_], expected)
    assert NARX(lags=2).fit(None, y).simulate(None, y[:2], 50)[-1] == pytest.approx(y.mean(), rel=0.05)


@pytest.mark.parametrize(
    "bad", [{"rho": 1.0}, {"lags": [0]}, {"lags": 99}, {"linear": "y"}, {"ar_order": 2, "rho": 0.1}]
)
def test_a_bad_parameter_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        NARX(**bad).fit(*system(50))
