import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks

from dkernel import LSSVR, SVR, FixedSizeLSSVR, ReducedLSSVR
from dkernel.kernels import RBF
from dkernel.models.adaptive import AdaptiveRegressor
from dkernel.models.toy import make_toy_load
from dkernel.solvers.adaptation import Rule

X, y = make_toy_load(150)
NEW, STEADY = make_toy_load(300, random_state=1)
DRIFTED = STEADY + 0.5 + 0.3 * NEW[:, 0]
BASE = ReducedLSSVR(C=100.0, n_support=12)


@parametrize_with_checks([AdaptiveRegressor(FixedSizeLSSVR(RBF(3.0), n_landmarks=30, linear=True))])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("method", ["wv", "gpk"])
@pytest.mark.parametrize("update", ["rls", "nlms", "fixed"])
def test_forecasts_equal_morets_recursion_written_out(method, update):
    base = BASE.fit(X, y)

    def columns(rows):
        Z = base.support_vectors_
        added = [np.ones((len(rows), len(Z))), rows @ Z.T] if method == "gpk" else []
        return np.column_stack([np.ones(len(rows)), RBF()(rows, Z), *added])

    psi, rate = columns(NEW[:60]), 0.3 / np.mean(np.sum(columns(X) ** 2, axis=1))
    frozen, shift, expected = base.predict(NEW[:60]), np.zeros(psi.shape[1]), []
    for t, row in enumerate(psi):
        expected.append(frozen[t] + row @ shift)
        if update == "rls":
            seen, hessian = psi[: t + 1], psi[: t + 1].T @ psi[: t + 1] + np.eye(len(row)) / rate
            shift = np.linalg.solve(hessian, seen.T @ (DRIFTED[: t + 1] - frozen[: t + 1]))
        else:
            inverse = 0.3 * np.linalg.pinv(np.outer(row, row), 1e-10) if update == "nlms" else rate * np.eye(len(row))
            shift = shift + inverse @ row * (DRIFTED[t] - expected[-1])
    model = AdaptiveRegressor(BASE, method=method, update=update, step=0.3, forgetting=1.0).fit(X, y)
    forecasts = [model.predict_and_adapt(NEW[rows], DRIFTED[rows]) for rows in (slice(25), slice(25, 60))]
    assert_allclose(np.concatenate(forecasts), expected, atol=1e-8)
    assert_allclose(model.predict(X), base.predict(X) + columns(X) @ shift, atol=1e-8)


@pytest.mark.parametrize("update", ["rls", "nlms", "fixed"])
def test_one_solve_equals_the_loop(update):
    rng, rule = np.random.default_rng(0), Rule(update, 0.4, 0.9, 7.0)
    columns, residuals, (shift, covariance) = rng.normal(size=(30, 7)), rng.normal(size=30), rule.start(7)
    rule.advance(shift, covariance, columns, residuals)
    assert_allclose(rule.weights(columns @ columns.T, residuals) @ columns, shift)


@pytest.mark.parametrize("base", [BASE, LSSVR(C=100.0), SVR(C=10.0), FixedSizeLSSVR(C=100.0, linear=True)])
@pytest.mark.parametrize(("method", "update"), [("wv", "rls"), ("gpk", "rls"), ("wv", "nlms"), ("gpk", "fixed")])
def test_adapting_lowers_the_error_after_a_drift(base, method, update):
    model = AdaptiveRegressor(base, method=method, update=update).fit(X, y)
    frozen = np.mean((model.predict(NEW) - DRIFTED) ** 2)
    assert np.mean((model.predict_and_adapt(NEW, DRIFTED) - DRIFTED) ** 2) < frozen / 4


def test_a_diverging_update_is_refused_and_undone():
    model = AdaptiveRegressor(BASE, method="gpk", update="fixed", step=1.9).fit(X, y)
    before = model.predict(X)
    with pytest.raises(ValueError, match="Lower the step"):
        model.partial_fit(100 * NEW, DRIFTED)
    assert_allclose(model.predict(X), before)
