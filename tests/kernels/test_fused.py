import pickle
import platform
import shutil

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from dkernel.errors import InputError
from dkernel.kernels import RBF, Matern, RationalQuadratic
from dkernel.kernels.fused import DesignMatrix, dispatch, expand, kernel_path
from dkernel.solvers.nystroem import Basis

WIDTHS = np.array([1.5, np.inf, 3.0, 2.0, 0.9])
KERNELS = [
    (RBF(WIDTHS), lambda squares: np.exp(-squares / 2)),
    *((RationalQuadratic(WIDTHS, a), lambda squares, a=a: (1 + squares / (2 * a)) ** -a) for a in (1, 2, 4, 8)),
]
# Around the edges of a vector, a tile, a block of rows and a flush.
SHAPES = [(1, 1), (7, 15), (9, 17), (128, 48), (131, 49), (1100, 70)]
TOLERANCE = {np.float32: 3e-5, np.float64: 1e-12}


@pytest.fixture(params=["avx512", "avx2", "numpy"])
def path(request, monkeypatch):
    if request.param not in dispatch.PATHS:
        pytest.skip(f"this CPU or installation has no {request.param} loops")
    monkeypatch.setenv("DKERNEL_SIMD", request.param)
    return request.param


def layouts(X):
    unaligned = np.frombuffer(b"." + X.tobytes(), X.dtype, offset=1).reshape(X.shape)
    spelt_out = [X.astype(X.dtype.newbyteorder(order)) for order in "<>"]  # As Zarr gives them.
    return X, np.asfortranarray(X, np.float32), np.repeat(X[::-1], 2, axis=1)[::-1, ::2], unaligned, *spelt_out


def problems(dtype):
    rng = np.random.default_rng(0)
    for kernel, formula in KERNELS:
        for n_rows, n_centres in SHAPES:
            X, Z = (rng.normal(size=(n, 5)).astype(np.float32).astype(float) for n in (n_rows, n_centres))
            yield rng, X, kernel.against(Z.astype(dtype)), lambda X, f=formula, Z=Z: f(squares(X, Z))


def squares(X, Z):
    return cdist(X / WIDTHS, Z / WIDTHS, "sqeuclidean")


@pytest.mark.parametrize("dtype", TOLERANCE)
def test_an_expansion_equals_its_formula_on_every_path(path, dtype):
    bounds = np.array([[-1.0] * 5, [0.5] * 5])
    for rng, X, fill, kernel in problems(dtype):
        weights, slopes = rng.normal(size=kernel(X).shape[1]).astype(dtype), rng.normal(size=5)
        for given, rows in ((None, X), (bounds, X.clip(*bounds))):
            for layout in layouts(X):
                found = expand(fill, layout, weights, slopes, given)
                np.testing.assert_allclose(found, kernel(rows) @ weights + rows @ slopes, atol=TOLERANCE[dtype])


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("n_leading", [0, 31])
def test_a_gram_matrix_equals_its_formula_on_every_path(path, dtype, n_leading):
    for rng, X, fill, kernel in problems(dtype):
        K, linear, y, weights = kernel(X), np.array([4, 1]), rng.normal(size=len(X)), rng.random(len(X))
        m = K.shape[1]
        centre, explained = rng.random(m + 2).astype(dtype), (rng.random((min(n_leading, m), m)) / m).astype(dtype)
        D = np.column_stack([K - K[:, : len(explained)] @ explained, X[:, linear]]) - centre
        D = np.column_stack([D, np.ones(len(X)), y])
        design, groups = DesignMatrix(fill, linear, centre, explained), rng.choice([0, 2], len(X))
        for layout in layouts(X):
            for found, expected in [
                (design.gram(layout, y), D.T @ D),
                (design.gram(layout, y, weights), D.T * weights @ D),
                (design.grams(layout, y, weights, groups, 3), [D.T * (weights * (groups == g)) @ D for g in range(3)]),
            ]:
                np.testing.assert_allclose(found, expected, atol=TOLERANCE[dtype] * len(X))


def test_a_design_may_have_no_kernel(path):
    X = np.random.default_rng(0).normal(size=(300, 20))
    D = np.column_stack([X - 0.5, np.ones(300), X[:, 0]])
    np.testing.assert_allclose(DesignMatrix.without_kernel(np.full(20, 0.5)).gram(X, X[:, 0]), D.T @ D, atol=1e-10)


@pytest.mark.parametrize("dtype", TOLERANCE)
def test_the_exponential_is_right_to_rounding_over_its_whole_range(path, dtype):
    X = np.append(np.arange(0, 40, 1 / 64), 1e15)[:, None]
    fill = RBF(np.sqrt(0.5)).against(np.zeros((1, 1), dtype))
    found, expected = expand(fill, X, np.ones(1, dtype), np.zeros(1)), np.exp(-(X[:, 0] ** 2))
    assert (abs(found - expected) <= 4 * np.finfo(dtype).eps * (1 + X[:, 0] ** 2) * expected + 1e-18).all()


@pytest.mark.parametrize("kernel", [RBF(WIDTHS), RationalQuadratic(WIDTHS)])
def test_a_missing_input_gives_no_value_in_its_own_row_alone(path, kernel):
    X = np.where(np.eye(8, 5), np.nan, 1.0)
    bounds = np.array([np.zeros(5), np.ones(5)])
    found = expand(kernel.against(np.eye(5)), X, np.ones(5), np.zeros(5), bounds)
    assert np.isnan(found).tolist() == [True] * 5 + [False] * 3


def test_a_row_far_from_every_centre_gets_the_linear_part_in_full_precision(path):
    X, centres = np.array([[1.7e9 + 1], [1e20]]), np.zeros((3, 1), np.float32)
    with np.errstate(over="ignore"):
        found = expand(RationalQuadratic().against(centres), X, np.ones(3, np.float32), np.ones(1))
    np.testing.assert_allclose(found, X[:, 0], rtol=1e-14)


def test_an_overflow_in_a_gram_matrix_raises_where_numpy_is_asked_to(path):
    with np.errstate(over="raise"), pytest.raises(FloatingPointError):
        DesignMatrix.without_kernel(np.zeros(1, np.float32)).gram(np.array([[1.0], [1e20]]), np.zeros(2))


def test_threads_share_the_rows_without_changing_the_result(path, monkeypatch):
    monkeypatch.setattr(dispatch, "_PRODUCTS_A_THREAD", 1)
    X = np.random.default_rng(0).normal(size=(5000, 5)).astype(np.float32)
    basis, results = Basis.build(RBF(2.0), X[:20], dtype=np.float32), []
    for threads in (1, 2):
        with threadpool_limits(threads):
            gram = basis.gram(X, X[:, 0], abs(X[:, 1]))
            results.append((gram, basis.expansion(np.ones(basis.size))(X)))
    for one, two in zip(*results, strict=True):
        np.testing.assert_allclose(one, two, rtol=1e-4 if path == "numpy" else 1e-12, atol=1e-3 * (path == "numpy"))


def test_a_basis_that_has_been_used_can_be_sent_to_a_worker():
    X = np.random.default_rng(0).normal(size=(30, 2))
    basis = Basis.build(Matern(), X[:5])
    np.testing.assert_array_equal(basis.gram(X, X[:, 0]), pickle.loads(pickle.dumps(basis)).gram(X, X[:, 0]))


def test_the_compiled_loops_refuse_arrays_that_they_would_overrun(path):
    if path == "numpy":
        pytest.skip("NumPy checks its own arrays")
    X, fill = np.ones((4, 3)), RBF().against(np.eye(3))
    with pytest.raises(ValueError, match="shape"):
        expand(fill, X, np.ones(2), np.ones(3))
    with pytest.raises(ValueError, match="dtype"):
        expand(fill, X, np.ones(3, np.float32), np.ones(3))
    with pytest.raises(ValueError, match="out of range"):
        expand(fill, X[:, :2], np.ones(3), np.ones(2))


def test_the_path_is_named(path):
    assert {"avx512": "AVX-512", "avx2": "AVX2", "numpy": "NumPy"}[path] in kernel_path()


def test_an_unknown_path_is_refused(monkeypatch):
    monkeypatch.setenv("DKERNEL_SIMD", "fast")
    with pytest.raises(InputError, match="avx512, avx2, numpy"):
        kernel_path()


@pytest.mark.skipif(platform.machine() != "x86_64" or not shutil.which("gcc"), reason="needs gcc on x86-64")
def test_an_installation_with_a_compiler_has_the_loops():
    """They are optional, so a fault in their source would otherwise pass as a skip."""
    assert dispatch._loops is not None
