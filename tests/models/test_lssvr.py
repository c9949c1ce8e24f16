import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import svm
from sklearn.kernel_ridge import KernelRidge
from sklearn.utils.estimator_checks import parametrize_with_checks

from dkernel import LSSVR, SVR, InputError
from dkernel.kernels import RBF, Linear, Matern, Polynomial, Sigmoid

rng = np.random.default_rng(0)
X, NEW = rng.normal(size=(120, 3)), rng.normal(size=(20, 3))
y = 5 + np.sin(X[:, 0]) + X[:, 1] * X[:, 2] + rng.normal(0, 0.1, len(X))
WEIGHTS = rng.uniform(0.2, 2, len(X))


@parametrize_with_checks([LSSVR(), SVR()])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kernel", [RBF(1.5), Polynomial(2) * Matern(3.0), Sigmoid(0.5)])
@pytest.mark.parametrize("linear", [[], [0, 2]])
def test_lssvr_solves_its_bordered_system(kernel, linear):
    free, p = np.column_stack([X[:, linear], np.ones(len(X))]), len(linear) + 1
    system = np.block([[kernel(X) + np.diag(1 / (10 * WEIGHTS)), free], [free.T, np.zeros((p, p))]])
    expected = np.linalg.solve(system, np.append(y, np.zeros(p)))
    model = LSSVR(kernel, 10.0, linear=linear).fit(X, y, WEIGHTS)
    assert_allclose([*model.dual_coef_, *model.coef_[linear], model.intercept_], expected, atol=1e-7)


def test_without_an_intercept_it_is_kernel_ridge():
    expected = KernelRidge(alpha=0.1, kernel="rbf", gamma=1 / 8).fit(X, y, WEIGHTS).predict(NEW)
    assert_allclose(LSSVR(RBF(2.0), 10.0, fit_intercept=False).fit(X, y, WEIGHTS).predict(NEW), expected)


def test_a_penalised_linear_part_equals_an_added_linear_kernel():
    expected = LSSVR(RBF() + 0.25 * Linear()).fit(X, y).predict(NEW)
    assert_allclose(LSSVR(RBF(), linear=True, linear_penalty=4.0).fit(X, y).predict(NEW), expected)


def test_svr_equals_libsvm_on_its_own_kernel():
    expected = svm.SVR(gamma=1 / 8, C=10.0, epsilon=0.2, tol=1e-7).fit(X, y, WEIGHTS)
    model = SVR(RBF(2.0), 10.0, 0.2, tol=1e-7).fit(X, y, WEIGHTS)
    assert_allclose(model.predict(NEW), expected.predict(NEW), atol=1e-4)
    assert len(model.support_vectors_) == len(expected.support_)


def test_svr_with_every_row_inside_its_tube_is_a_constant():
    assert_allclose(SVR(epsilon=50.0).fit(X, y).predict(NEW), (y.min() + y.max()) / 2)


@pytest.mark.parametrize("model", [LSSVR(RBF(2.0), 1e3, linear=True), LSSVR(RBF(2.0), 1e15), SVR(RBF(2.0), 30.0)])
def test_duplicate_rows_and_constant_columns_do_no_harm(model):
    inputs, target = np.tile(np.column_stack([X, np.ones(len(X)), X[:, 0]]), (3, 1)), np.tile(y, 3)
    assert model.fit(inputs, target).score(inputs, target) > 0.98


@pytest.mark.parametrize("model", [LSSVR(), SVR()])
def test_a_fit_too_large_for_memory_is_refused_before_allocating(model, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2000")
    rows = np.arange(20_000.0)
    tracemalloc.start()
    with pytest.raises(InputError, match=r"20,000 rows needs 3\.\d+ GB.*FixedSizeLSSVR"):
        model.fit(rows[:, None], rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7
