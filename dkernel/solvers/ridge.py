"""Ridge regression from its normal equations, for many penalties at the price of one."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

# Below this many penalties, one Cholesky factorisation each is cheaper than a shared reduction.
_FEW_PENALTIES = 7


def ridge_path(normal: np.ndarray, moment: np.ndarray, root: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Minimise cᵀ normal c − 2 cᵀ moment + penalty · ‖rootᵀ c[:m]‖² for each penalty.

    Parameters
    ----------
    normal : ndarray of shape (p, p)
    moment : ndarray of shape (p,)
    root : ndarray of shape (m, m)
        Lower triangular. The last p − m coefficients are unpenalised, and may be collinear.
    penalties : ndarray of shape (n_penalties,)

    Returns
    -------
    ndarray of shape (p, n_penalties)
    """
    m, are_few = len(root), len(penalties) < _FEW_PENALTIES
    # An intercept alone cannot be collinear, so it needs no elimination.
    if are_few and len(normal) == m + 1 and (solution := _by_cholesky(normal, moment, root, penalties)) is not None:
        return solution
    inverse = _pseudo_inverse(normal[m:, m:])
    projection, free = inverse @ normal[m:, :m], inverse @ moment[m:]
    # np.dot, because matmul leaves BLAS for a slow loop when only the intercept is free.
    reduced = np.dot(normal[:m, m:], projection)
    np.subtract(normal[:m, :m], reduced, out=reduced)
    target = moment[:m] - normal[:m, m:] @ free

    solution = _by_cholesky(reduced, target, root, penalties) if are_few else None
    if solution is None:
        solution = _by_reduction(reduced, target, root, penalties)
    return np.vstack([solution, free[:, None] - projection @ solution])


def solve_positive(system: np.ndarray, moment: np.ndarray) -> np.ndarray:
    """The solution of a symmetric system that is positive definite, unless rounding has spoilt that."""
    _, solution, info = lapack.dposv(system.T, moment, lower=True)
    return np.linalg.solve(system, moment) if info else solution


def _by_cholesky(normal: np.ndarray, moment: np.ndarray, root: np.ndarray, penalties: np.ndarray) -> np.ndarray | None:
    """None if rounding has left one of the systems indefinite."""
    metric, system = np.zeros(normal.shape), np.empty(normal.shape)
    metric[: len(root), : len(root)] = root @ root.T
    solution = np.empty((len(normal), len(penalties)))
    for column, penalty in zip(solution.T, penalties, strict=True):
        np.multiply(metric, penalty, out=system)
        system += normal
        _, column[:], info = lapack.dposv(system.T, moment, lower=True, overwrite_a=True)
        if info:
            return None
    return solution


def _by_reduction(normal: np.ndarray, moment: np.ndarray, root: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Whiten, then reduce to QTQᵀ with T tridiagonal: each penalty is then an O(m) solve.

    This is the first third of an eigendecomposition, and all of it that a shifted solve needs.
    It overwrites `normal`.
    """
    m = len(root)
    if m == 1:
        return moment / (normal + penalties * root**2)
    white, _ = lapack.dsygst(normal.T, root, lower=True, overwrite_a=True)
    reflectors, diagonal, off, tau, _ = lapack.dsytrd(white, lower=True, lwork=32 * m, overwrite_a=True)
    reflectors = np.asfortranarray(reflectors[1:, :-1])

    def rotate(columns: np.ndarray, trans: str) -> np.ndarray:
        columns[1:] = lapack.dormqr("L", trans, reflectors, tau, columns[1:], columns.shape[1])[0]
        return columns

    target = rotate(solve_triangular(root, moment[:, None], lower=True, check_finite=False), "T")
    shifted = np.hstack([lapack.dgtsv(off, diagonal + penalty, off, target)[3] for penalty in penalties])
    return solve_triangular(root, rotate(shifted, "N"), lower=True, trans="T", check_finite=False)


def _pseudo_inverse(normal: np.ndarray) -> np.ndarray:
    """Scaled to a unit diagonal first, so that the rank does not depend on the columns' units."""
    if normal.shape == (1, 1) and normal[0, 0] > 0:
        return 1 / normal
    norms = np.sqrt(np.maximum(normal.diagonal(), 0))
    norms[norms == 0] = 1
    scale = np.outer(norms, norms)
    return np.linalg.pinv(normal / scale, rcond=1e-12, hermitian=True) / scale
