import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.svm import SVR
from sklearn.utils.estimator_checks import parametrize_with_checks

from dkernel import OnlineSVR
from dkernel.kernels import RBF, AbsoluteLaplacian, Linear, Polynomial, Sigmoid
from dkernel.solvers.online_svr import incremental

KERNELS = [RBF(0.5), RBF(2.0), AbsoluteLaplacian(2.0), Linear(), Polynomial(degree=2)]


def problem(n_rows, n_features=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n_rows, n_features))
    return X, np.sin(3 * X[:, 0]) + X[:, -1] + 0.1 * rng.normal(size=n_rows)


def kkt_violation(model):
    """From the public attributes alone."""
    X, theta, C = model.X_fit_, model.dual_coef_, model.C
    h, near = model.kernel_(X) @ theta + model.intercept_ - model.y_fit_, 1e-8 * min(C, 1)
    lowest = np.where(theta > C - near, -np.inf, np.where(theta < -near, model.epsilon, -model.epsilon))
    highest = np.where(theta < near - C, np.inf, np.where(theta > near, -model.epsilon, model.epsilon))
    return max((lowest - h).max(), (h - highest).max(), abs(theta.sum()), abs(theta).max() - C)


def libsvm(model, X, y, queries):
    reference = SVR(kernel="precomputed", C=model.C, epsilon=model.epsilon, tol=1e-9).fit(model.kernel_(X), y)
    return reference.predict(model.kernel_(queries, X))


@parametrize_with_checks([OnlineSVR(RBF(3.0)), OnlineSVR(RBF(3.0), C=10.0, max_samples=150)])
def test_scikit_learn_contract(estimator, check):
    check(estimator)


@settings(max_examples=100)
@given(
    kernel=st.sampled_from(KERNELS),
    C=st.sampled_from([0.01, 1.0, 10.0]),
    epsilon=st.sampled_from([0.0, 0.01, 0.25, 5.0]),
    limit=st.sampled_from([1, 2, 7, 20, None]),
    n_features=st.integers(1, 4),
    coarse=st.booleans(),
    actions=st.lists(st.sampled_from(["add", "add", "add many", "forget", "update"]), min_size=10, max_size=40),
    seed=st.integers(0, 999),
)
def test_any_sequence_of_changes_leaves_the_batch_solution(
    kernel, C, epsilon, limit, n_features, coarse, actions, seed
):
    rng, (X, y) = np.random.default_rng(seed), problem(60, n_features, seed)
    if coarse:  # Duplicates, with equal and with differing targets, and ties everywhere.
        X, y = X.round(), (2 * y).round() / 2
    model, held = OnlineSVR(kernel, C, epsilon, max_samples=limit).fit(X[:1], y[:1]), [0]
    for action in actions:
        rows, position = rng.integers(60, size=6 if action == "add many" else 1), rng.integers(len(held))
        if action == "update":
            model.update(position, X[rows], y[rows])
            held[position] = rows[0]
        elif action == "forget" and len(held) > 1:
            model.forget(position)
            del held[position]
        else:
            model.partial_fit(X[rows], y[rows])
            held = [*held, *rows][-(limit or 999) :]
        assert kkt_violation(model) < 1e-7
    assert_array_equal(model.X_fit_, X[held])
    assert_array_equal(model.y_fit_, y[held])
    # LIBSVM keeps its kernel matrix in float32.
    assert_allclose(model.predict(X), libsvm(model, X[held], y[held], X), atol=2e-4)


def test_the_intercept_of_an_empty_margin_set_is_libsvms():
    X, y = problem(40)
    model = OnlineSVR(C=1e-3, epsilon=0.01, max_samples=20).fit(X[:3], y[:3]).partial_fit(X[3:], y[3:])
    assert set(abs(model.dual_coef_).round(12)) <= {0, 1e-3}
    assert_allclose(model.predict(X), libsvm(model, X[20:], y[20:], X), atol=1e-8)


@pytest.mark.parametrize(("kernel", "C"), [(RBF(3.0), 1e5), (Polynomial(degree=5), 1e3), (Sigmoid(), 1.0)])
def test_near_singular_and_indefinite_matrices_still_meet_the_kkt_conditions(kernel, C):
    X = np.random.default_rng(0).uniform(-1, 1, (400, 1))
    X[1::2] = X[::2] + 1e-9
    model = OnlineSVR(kernel, C, 0.0, max_samples=60)
    for row in X:
        assert kkt_violation(model.partial_fit([row], np.sin(4 * row))) < 1e-5


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_unit_of_the_target_does_not_matter(scale):
    X, y = problem(150)
    plain, scaled = (
        OnlineSVR(C=5 * unit, epsilon=0.01 * unit, max_samples=50).fit(X[:1], y[:1] * unit).partial_fit(X, y * unit)
        for unit in (1, scale)
    )
    assert_allclose(scaled.predict(X) / scale, plain.predict(X), atol=1e-6)


def test_an_update_takes_far_fewer_moves_than_a_fit():
    X, y = problem(350)
    model = OnlineSVR(RBF(0.5), 5.0, 0.01, max_samples=300).fit(X[:300], y[:300])
    counts = model._window._system.counts
    to_fit = counts[incremental.MIGRATIONS]
    model.partial_fit(X[300:], y[300:])
    assert 0 < (counts[incremental.MIGRATIONS] - to_fit) / 50 < to_fit / 10
    assert model.n_refactorisations_ == 0


def test_a_tableau_that_has_drifted_is_rebuilt():
    X, y = problem(120)
    model = OnlineSVR(RBF(0.5), 5.0, 0.01, max_samples=100).fit(X[:100], y[:100])
    model._window._system.tableau.base[:] *= np.random.default_rng(0).normal(1, 0.01, (101, 101))
    model.partial_fit(X[100:], y[100:])
    assert model.n_refactorisations_ >= 1
    assert_allclose(model.predict(X), libsvm(model, X[20:], y[20:], X), atol=1e-4)


def test_a_pickled_model_and_one_with_new_parameters_carry_on():
    X, y = problem(90)
    model = pickle.loads(pickle.dumps(OnlineSVR(max_samples=50).fit(X[:60], y[:60]))).partial_fit(X[60:70], y[60:70])
    assert_allclose(model.predict(X), libsvm(model, X[20:70], y[20:70], X), atol=1e-5)
    model.set_params(kernel=RBF(0.7), C=0.3, max_samples=40).partial_fit(X[70:], y[70:])
    assert model.kernel_ == RBF(0.7)
    assert_allclose(model.predict(X), libsvm(model, X[50:], y[50:], X), atol=1e-5)


def test_an_emptied_window_says_so_and_can_be_filled_again():
    X, y = problem(30)
    model = OnlineSVR().fit(X[:10], y[:10]).forget(range(10))
    with pytest.raises(ValueError, match="forgotten"):
        model.predict(X)
    assert_allclose(model.partial_fit(X[10:], y[10:]).predict(X), libsvm(model, X[10:], y[10:], X), atol=1e-5)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model, X: model.forget(10), "positions"),
        (lambda model, X: model.forget(0.5), "positions"),
        (lambda model, X: model.update([0, 1], X[:1], [0.0]), "one position for each"),
        (lambda model, X: model.partial_fit(X[:1], np.array([np.nan])), "NaN"),
        (lambda model, X: model.partial_fit(X[:1, :2], np.zeros(1)), "features"),
        (lambda model, X: model.partial_fit(X[:1] * 1e200, np.zeros(1)), "overflows"),
        (lambda model, X: model.set_params(epsilon=-1).partial_fit(X[:1], np.zeros(1)), "epsilon"),
        (lambda model, X: model.set_params(max_samples=0).partial_fit(X[:1], np.zeros(1)), "max_samples"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    X, y = problem(10)
    model = OnlineSVR(Polynomial()).fit(X, y)
    before = model.predict(X)
    with pytest.raises(ValueError, match=message):
        call(model, X)
    assert_allclose(model.predict(X), before, atol=1e-8)


def test_a_window_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="max_samples"):
        OnlineSVR().fit(np.zeros((2_000_000, 1)), np.zeros(2_000_000))


@pytest.mark.slow
def test_a_stream_of_20000_real_readings_shows_no_drift(real_data):
    load = pd.read_parquet(real_data / "vic_elec" / "vic_elec.parquet")["Demand"].to_numpy(float)[:20_048]
    load = (load - load.min()) / np.ptp(load)
    X, y = sliding_window_view(load[:-1], 48), load[48:]
    model = OnlineSVR(RBF((2 * 0.266) ** -0.5), 5.309, 0.001, max_samples=500).fit(X[:1], y[:1])
    for stop in range(4000, 20_001, 4000):
        rows, window = slice(max(stop - 4000, 1), stop), slice(stop - 500, stop)
        assert kkt_violation(model.partial_fit(X[rows], y[rows])) < 1e-8
        assert_allclose(model.predict(X[window]), libsvm(model, X[window], y[window], X[window]), atol=1e-4)
