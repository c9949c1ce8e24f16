"""The sweep operator on a symmetric matrix M, with its updates applied a few at a time.

After the indices P have been swept, and with N the others, the tableau T holds

    T[P, P] = −M[P, P]⁻¹,   T[P, N] = M[P, P]⁻¹ M[P, N],   T[N, N] = M[N, N] − M[N, P] M[P, P]⁻¹ M[P, N].

So column c of T says how the solution on P and the residuals on N move with variable c. Sweeping
one more index, or one back, is a rank-one update. Those wait in a buffer, since reading a column
through them costs O(n), and applying many takes the same one pass over memory as applying one.

Symmetric matrices here keep their lower triangle only.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

# Nothing here allocates, so there is no need for numba's counts of references, which are most of what it would compile.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}, "_nrt": False}
_OPTIONS["no_cfunc_wrapper"] = True
_NO_WRAPPER: dict[str, Any] = {"no_cpython_wrapper": True}

compiled = njit(**_OPTIONS, **_NO_WRAPPER)
"""For a function that only compiled ones call."""

inlined = njit(inline="always", **_OPTIONS)
"""For one that is called from one place. A compiled function is optimised again within each of its callers."""

entry_point = njit(cache=True, nogil=True, **_OPTIONS)
"""For the one that Python calls."""

NONE: Any = np.intp(-1)
"""No index. For a plain -1, numba would compile a second copy of every function that it could reach."""

_MOST_PENDING = 16  # a multiple of 4


class Tableau(NamedTuple):
    """T = base − Σᵣ factors[r] · pending[r] pending[r]ᵀ, over the first ``used[0]`` rows r."""

    base: np.ndarray
    pending: np.ndarray
    factors: np.ndarray
    used: np.ndarray
    diagonal: np.ndarray

    @classmethod
    def zeros(cls, size: int) -> "Tableau":
        """Room for a matrix of `size` rows."""
        pending, factors = np.zeros((_MOST_PENDING, size)), np.zeros(_MOST_PENDING)
        return cls(np.zeros((size, size)), pending, factors, np.zeros(1, np.int64), np.zeros(size))


@compiled
def read(lower: np.ndarray, k: int, out: np.ndarray) -> None:
    """Copy column `k` of a symmetric matrix into `out`."""
    for j in range(len(out)):
        out[j] = lower[max(j, k), min(j, k)]


@compiled
def write(lower: np.ndarray, k: int, values: np.ndarray) -> None:
    """Set row and column `k` of a symmetric matrix."""
    for j in range(len(values)):
        lower[max(j, k), min(j, k)] = values[j]


@compiled
def product(lower: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """Multiply a symmetric matrix by `x`."""
    for i in range(len(x)):
        total, weight = 0.0, x[i]
        for j in range(i):
            total += lower[i, j] * x[j]
            out[j] += lower[i, j] * weight
        out[i] = total + lower[i, i] * weight


@compiled
def column(tableau: Tableau, k: int, out: np.ndarray) -> None:
    """Copy column `k` of T into `out`."""
    read(tableau.base, k, out)
    _subtract_pending(tableau.pending, tableau.factors, tableau.used[0], k, out)


@compiled
def set_column(tableau: Tableau, k: int, values: np.ndarray) -> None:
    """Set row and column `k` of T."""
    write(tableau.base, k, values)
    tableau.diagonal[k] = values[k]
    for r in range(_MOST_PENDING):
        tableau.pending[r, k] = 0.0


@compiled
def times(tableau: Tableau, x: np.ndarray, out: np.ndarray) -> None:
    """Multiply T by `x`."""
    product(tableau.base, x, out)
    pending = tableau.pending
    for r in range(tableau.used[0]):
        weight = 0.0
        for j in range(len(x)):
            weight += pending[r, j] * x[j]
        weight *= tableau.factors[r]
        for j in range(len(x)):
            out[j] -= weight * pending[r, j]


@compiled
def sweep(tableau: Tableau, k: int, values: np.ndarray) -> None:
    """Sweep `k` in if its pivot is positive, and back out if negative. `values` is its column, and is overwritten."""
    base, pending, factors, used, diagonal = tableau
    factor, r = 1 / values[k], used[0]
    for j in range(len(values)):
        pending[r, j] = values[j]
        diagonal[j] -= factor * values[j] * values[j]
        values[j] *= abs(factor)
    values[k], factors[r], used[0] = -factor, factor, r + 1
    set_column(tableau, k, values)
    if used[0] == _MOST_PENDING:
        for i in range(len(values)):
            _subtract_pending(pending, factors, used[0], i, base[i, : i + 1])
        _clear(tableau)


@compiled
def restart(tableau: Tableau, bordered: np.ndarray, k: int, values: np.ndarray) -> None:
    """Make T the sweep of M = [[K, 1], [1ᵀ, 0]] on `k` and the last index. `values` is overwritten."""
    base, last = tableau.base, len(bordered) - 1
    _clear(tableau)
    read(bordered, k, values)
    own = values[k]
    for i in range(last):
        shift = values[i] - own
        for j in range(i + 1):
            base[i, j] = bordered[i, j] - values[j] - shift
        base[last, i], tableau.diagonal[i] = shift, base[i, i]
    for j in range(last):
        values[j] = 1.0
    values[k], values[last], base[last, last] = 0.0, -1.0, own
    set_column(tableau, k, values)


@compiled
def _clear(tableau: Tableau) -> None:
    tableau.used[0] = 0
    for r in range(_MOST_PENDING):
        tableau.factors[r] = 0.0


@compiled
def _subtract_pending(pending: np.ndarray, factors: np.ndarray, used: int, k: int, out: np.ndarray) -> None:
    """Apply the waiting updates to the start of row `k`, four to a pass. Unused ones have a factor of zero."""
    for r in range(0, used, 4):
        p, q, s, t = pending[r], pending[r + 1], pending[r + 2], pending[r + 3]
        a, b, c, d = factors[r] * p[k], factors[r + 1] * q[k], factors[r + 2] * s[k], factors[r + 3] * t[k]
        for j in range(len(out)):
            out[j] -= a * p[j] + b * q[j] + c * s[j] + d * t[j]
