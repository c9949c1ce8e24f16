import json

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.gaussian_process import kernels as gp
from sklearn.metrics import pairwise

from dkernel import kernels as k
from dkernel.kernels.spec import from_spec, to_spec

WIDTHS = np.array([0.5, 2.0, 1.3])


def pairs(formula):
    return lambda X, Y: np.array([[formula(x, y) for y in Y] for x in X])


TWINS = [
    (k.Linear(), pairwise.linear_kernel),
    (k.Polynomial(3, 0.5), lambda X, Y: pairwise.polynomial_kernel(X, Y, degree=3, gamma=1, coef0=0.5)),
    (k.RBF(2.0), lambda X, Y: pairwise.rbf_kernel(X, Y, gamma=1 / 8)),
    (k.RBF(WIDTHS), gp.RBF(WIDTHS)),
    (k.RBF([1.0, np.inf, np.inf]), pairs(lambda x, y: np.exp(-((x[0] - y[0]) ** 2) / 2))),
    *((k.RationalQuadratic(1.5, alpha), gp.RationalQuadratic(1.5, alpha)) for alpha in (1, 2.5, 4)),
    (k.Laplacian(2.0), pairs(lambda x, y: np.exp(-norm(x - y) / 2))),
    (k.AbsoluteLaplacian(WIDTHS), pairs(lambda x, y: np.exp(-norm((x - y) / WIDTHS, 1)))),
    (k.Sigmoid(0.3, lengthscale=2.0), lambda X, Y: pairwise.sigmoid_kernel(X, Y, gamma=0.25, coef0=0.3)),
    (k.Periodic(0.8, period=1.7), gp.ExpSineSquared(0.8, 1.7)),
    (k.Periodic(WIDTHS, 1.7), pairs(lambda x, y: np.exp(-2 * norm(np.sin(np.pi * (x - y) / 1.7) / WIDTHS) ** 2))),
    (k.ChiSquared(2.0), lambda X, Y: pairwise.chi2_kernel(X, Y, gamma=0.5)),
    (k.Cosine(), pairwise.cosine_similarity),
    *((k.Matern(WIDTHS, nu), gp.Matern(WIDTHS, nu=nu)) for nu in (0.5, 0.8, 1.5, 2.5, 3.5, np.inf)),
    (
        np.float64(2) * k.RBF(1.5) + k.Linear() * k.Matern(0.7) + 1,
        2 * gp.RBF(1.5) + gp.DotProduct(0) * gp.Matern(0.7) + 1,
    ),
]
each_kernel = pytest.mark.parametrize(("kernel", "twin"), TWINS, ids=[type(kernel).__name__ for kernel, _ in TWINS])


@pytest.fixture
def X():
    rows = np.random.default_rng(0).uniform(0, 2, (30, 3))
    rows[0], rows[2] = 0, rows[1]
    return rows


@each_kernel
def test_kernel_equals_its_independent_twin(kernel, twin, X):
    assert_allclose(kernel(X, X[:7]), twin(X, X[:7]), atol=1e-11)
    assert_allclose(kernel.diag(X), twin(X, X).diagonal(), atol=1e-11)


@each_kernel
def test_float32_and_either_memory_order_give_the_same_block(kernel, twin, X):
    single, out = X.astype(np.float32), np.empty((30, 7), np.float32, order="F")
    kernel.against(single[:7])(single, out)
    assert_allclose(out, twin(X, X[:7]), rtol=1e-4, atol=1e-4)
    assert kernel(single).dtype == np.float32


@each_kernel
def test_a_kernel_that_claims_to_be_positive_definite_is(kernel, twin, X):
    assert kernel.positive_definite == (np.linalg.eigvalsh(kernel(X)).min() > -1e-9)


@each_kernel
def test_kernel_survives_json_and_cloning(kernel, twin):
    assert from_spec(json.loads(json.dumps(to_spec(kernel)))) == kernel == clone(kernel)


def test_blocks_join_without_seams():
    X = np.random.default_rng(0).normal(size=(1300, 4))
    assert_allclose(k.RBF(2.0)(X), pairwise.rbf_kernel(X, gamma=1 / 8), atol=1e-12)


@pytest.mark.parametrize("cls", [k.RBF, k.Laplacian])
def test_large_offsets_and_tiny_lengthscales_cost_no_precision(cls, X):
    assert_allclose(cls()(X + 1e6), cls()(X), atol=1e-8)
    assert_allclose(cls(1e-7)(X[2:]), np.eye(28), atol=1e-12)


def test_parts_of_a_sum_have_nested_parameters():
    kernel = (k.RBF(1.0) + k.Linear()).set_params(left__lengthscale=3.0)
    assert kernel == k.RBF(3.0) + k.Linear() != k.RBF(3.0) * k.Linear()
    assert kernel.rescaled(2) == k.RBF(6.0) + k.Linear(lengthscale=2.0)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [(k.RBF(0), "must be > 0"), (k.RBF([1, 2]), "each of the 3 features"), (k.ChiSquared(), "inputs >= 0")],
)
def test_bad_parameters_are_named(kernel, message, X):
    with pytest.raises(ValueError, match=message):
        kernel(X - 1)
