import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import KFold, TimeSeriesSplit
from sklearn.utils.estimator_checks import parametrize_with_checks

from dkernel import LSSVR, SVR, FixedSizeLSSVR, GramSearchCV, ReducedLSSVR
from dkernel.kernels import RBF, Sigmoid
from dkernel.solvers import dual

rng = np.random.default_rng(0)
X = rng.normal(size=(457, 3))
y = np.sin(2 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.3, len(X))
WEIGHTS = rng.uniform(0.1, 2, len(X))
LENGTHSCALES, CS = [0.5, 1.0, [1.0, 3.0, 3.0]], np.logspace(-3, 4, 8)


@pytest.mark.parametrize(("folds", "splitter"), [("contiguous", KFold(10)), ("forward", TimeSeriesSplit(10))])
def test_errors_equal_refitting_each_fold(folds, splitter):
    def model(lengthscale=1.0, C=1.0):
        return FixedSizeLSSVR(RBF(lengthscale), C, landmarks=X[::20], linear=[1])

    def error(estimator, train, test):
        residual = y[test] - estimator.fit(X[train], y[train], WEIGHTS[train]).predict(X[test])
        return np.average(residual**2, weights=WEIGHTS[test])

    expected = np.array([[[error(model(w, C), *rows) for rows in splitter.split(X)] for C in CS] for w in LENGTHSCALES])
    search = GramSearchCV(model(), lengthscales=LENGTHSCALES, Cs=CS, folds=folds).fit(X, y, WEIGHTS)
    assert_allclose(search.mse_, expected, rtol=1e-4)
    assert_allclose(search.best_score_, -expected.mean(axis=2).min(), rtol=1e-6)
    assert_allclose(search.predict(X), model(**search.best_params_).fit(X, y, WEIGHTS).predict(X), atol=1e-6)


@pytest.mark.parametrize(("folds", "splitter"), [("contiguous", KFold(4)), ("forward", TimeSeriesSplit(4))])
@pytest.mark.parametrize(
    ("model", "iterate"),
    [
        *(
            (model, iterate)
            for model in (LSSVR(RBF(2.0)), LSSVR(fit_intercept=False), LSSVR(linear=[1, 3]), LSSVR(Sigmoid()))
            for iterate in (False, True)
        ),
        (SVR(), False),
        (ReducedLSSVR(n_support=8), False),
    ],
)
def test_errors_of_the_other_models_equal_refitting_each_fold(model, iterate, folds, splitter, monkeypatch):
    monkeypatch.setattr(dual, "_FEWEST_ROWS_TO_ITERATE", 0 if iterate else len(X) + 1)
    inputs, Cs = np.column_stack([X, np.arange(len(X)) > 440]), [1e-3, 1e-2, 0.1, 30.0]

    def error(C, train, test):
        fitted = clone(model).set_params(C=C).fit(inputs[train], y[train], WEIGHTS[train])
        return np.average((y[test] - fitted.predict(inputs[test])) ** 2, weights=WEIGHTS[test])

    search = GramSearchCV(model, Cs=Cs, n_folds=4, folds=folds).fit(inputs, y, WEIGHTS)
    assert_allclose(search.mse_[0], [[error(C, *rows) for rows in splitter.split(X)] for C in Cs], rtol=1e-6)


def test_lanczos_alone_serves_a_well_conditioned_grid(monkeypatch):
    inputs, target, Cs = np.vstack([X, X]), np.tile(y, 2), np.array([0.01, 0.1, 1.0])
    expected = [LSSVR(RBF(3.0), C).fit(inputs, target).predict(X) for C in Cs]
    monkeypatch.setattr(dual, "_solve", None)
    assert_allclose([fit(X) for fit in LSSVR(RBF(3.0))._path(inputs, target, None, Cs)], expected, atol=1e-7)


def test_a_cluster_gives_the_same_table(client):
    search = GramSearchCV(FixedSizeLSSVR(n_landmarks=20), lengthscales=LENGTHSCALES)
    expected = search.fit(X, y).mse_
    assert_allclose(search.set_params(map=client.get_executor().map).fit(X, y).mse_, expected)


@parametrize_with_checks(
    [GramSearchCV(FixedSizeLSSVR(), lengthscales=[3.0], Cs=[1.0], n_folds=2)],
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)
