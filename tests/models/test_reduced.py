import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.utils.estimator_checks import parametrize_with_checks

from dkernel import LSSVR, SVR, GramSearchCV, ReducedLSSVR
from dkernel.kernels import RBF, Linear
from dkernel.models.toy import make_toy_load

X, y = make_toy_load(70)
WEIGHTS = np.random.default_rng(1).uniform(0.2, 2, len(y))
KERNEL, C = RBF(0.8), 5.0


def direct(support, linear=(), penalty=0.0):
    """Moret's equation 3.42 with weights: the fitted values and the objective."""
    m, columns = len(support), np.column_stack([KERNEL(X, support), X[:, list(linear)], np.ones(len(X))])
    R = np.diag([0] * m + [penalty / C] * len(linear) + [0.0])
    R[:m, :m] = KERNEL(support) / C
    a = np.linalg.solve(R + columns.T * WEIGHTS @ columns, columns.T * WEIGHTS @ y)
    return columns @ a, WEIGHTS @ (y - columns @ a) ** 2 + a @ R @ a


def rows_of(support):
    return {tuple(row) for row in support}


@parametrize_with_checks([ReducedLSSVR(RBF(3.0), selection=how) for how in ("greedy", "random", "ranked")])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@pytest.mark.parametrize("selection", ["greedy", "random", "ranked"])
def test_coefficients_solve_the_reduced_equations(selection):
    model = ReducedLSSVR(KERNEL, C, n_support=9, selection=selection).fit(X, y, WEIGHTS)
    assert len(model.support_vectors_) == 9
    assert_allclose(model.predict(X), direct(model.support_vectors_)[0], atol=1e-7)


@pytest.mark.parametrize(("linear", "penalty"), [((), 0.0), ((1,), 0.0), ((0, 1), 30.0)])
def test_greedy_picks_equal_brute_force(linear, penalty):
    picks = []
    for count in range(1, 13):
        others = [i for i in range(len(X)) if i not in picks]
        picks.append(min(others, key=lambda i: direct(X[[*picks, i]], linear, penalty)[1]))
        model = ReducedLSSVR(KERNEL, C, n_support=count, tol=0, linear=linear, linear_penalty=penalty)
        assert rows_of(model.fit(X, y, WEIGHTS).support_vectors_) == rows_of(X[picks])


def test_ranked_keeps_the_largest_weights_of_the_exact_model():
    largest = np.argsort(-abs(LSSVR(KERNEL, C).fit(X, y).dual_coef_))[:9]
    model = ReducedLSSVR(KERNEL, C, n_support=9, selection="ranked").fit(X, y)
    assert rows_of(model.support_vectors_) == rows_of(X[largest])


def test_greedy_stops_when_nothing_is_left_to_gain():
    assert len(ReducedLSSVR(Linear(), tol=0).fit(X, y).support_vectors_) == 2
    loose, tight = (len(ReducedLSSVR(KERNEL, C, tol=tol).fit(X, y).support_vectors_) for tol in (1e-2, 1e-5))
    assert loose < tight < 60


@pytest.mark.parametrize("selection", ["greedy", "random"])
def test_duplicate_rows_constant_columns_and_a_huge_c_do_no_harm(selection):
    inputs, target = make_toy_load(300)
    inputs, target = np.tile(np.column_stack([inputs, np.ones(300)]), (2, 1)), np.tile(target, 2)
    model = ReducedLSSVR(RBF(2.0), 1e10, n_support=500, selection=selection, tol=0, linear=True).fit(inputs, target)
    assert np.std(model.predict(inputs) - target) < 0.095


@pytest.mark.parametrize("n_support", [12, 60])
def test_a_stream_brings_support_vectors_to_a_new_region(n_support):
    inputs, target = make_toy_load(600)
    old = inputs[:, 0] < 0
    model = ReducedLSSVR(KERNEL, 100.0, n_support=n_support).fit(inputs[old], target[old])
    assert model.score(inputs, target) < 0.9
    for rows in np.array_split(np.flatnonzero(~old), 4):
        model.partial_fit(inputs[rows], target[rows])
    assert model.score(inputs, target) > 0.97
    assert (model.support_vectors_[:, 0] > 0).any() and len(model.support_vectors_) <= n_support


def test_a_stream_is_fitted_on_all_of_its_rows():
    model = ReducedLSSVR(KERNEL, C, n_support=9).partial_fit(X[:40], y[:40], WEIGHTS[:40])
    model.partial_fit(X[40:], y[40:], WEIGHTS[40:])
    assert_allclose(model.predict(X), direct(model.support_vectors_)[0], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "within"), [(SVR(), 1.03), (LSSVR(), 1.03), (ReducedLSSVR(n_support=50), 1.14)])
def test_the_toy_model_is_learnt_down_to_its_noise(model, within):
    search = GramSearchCV(model, lengthscales=[1.0], Cs=[3.0, 30.0], n_folds=2).fit(*make_toy_load(5000))
    inputs, truth = make_toy_load(5000, noise=0, random_state=1)
    assert np.sqrt(np.mean((search.predict(inputs) - truth) ** 2) + 0.0885**2) < within * 0.0885
