"""Forward selection of a few landmarks from many, by how much each lowers the Fixed-Size objective.

It reads only the candidates' Gram matrix, so it costs nothing more for many rows than for few.
"""

import numpy as np

from dkernel.solvers.nystroem import Basis

_SPANNED = 1e-10  # A candidate with less than this share of its squared size left adds only rounding.


def best_landmarks(basis: Basis, gram: np.ndarray, C: float, count: int) -> np.ndarray:
    """At most `count` of the landmarks of `basis`, best first. Its linear part and constant are always in the model.

    The objective is a quadratic form in the coefficients. A step of pivoted Cholesky eliminates one column from it,
    and the pivot is the column whose elimination takes most from the target's.
    """
    (m, k), penalised = basis.explained.shape, len(basis.root)
    system = basis.floored(gram)
    system[:penalised, :penalised] += basis.root @ basis.root.T / C
    if k:  # Back to plain kernel columns, of which any may be left out.
        restore = np.linalg.solve(np.eye(k) - basis.explained[:k].T, basis.explained.T.astype(np.float64)).T
        system[:m] += restore @ system[:k]
        system[:, :m] += system[:, :k] @ restore.T
    own, fixed = np.r_[:m, -1], slice(m, -1)
    system = system[own][:, own] - system[own, fixed] @ np.linalg.solve(system[fixed, fixed], system[fixed, own])

    sizes, overlaps = system.diagonal()[:m].copy(), system[-1, :m].copy()
    least, factor, chosen = _SPANNED * sizes, np.zeros((min(count, m), m + 1)), list[int]()
    for step, row in enumerate(factor):
        gains = np.divide(overlaps**2, sizes, out=np.full(m, -1.0), where=sizes > least)
        if gains[pivot := int(gains.argmax())] < 0:
            break
        row[:] = (system[pivot] - factor[:step, pivot] @ factor[:step]) / np.sqrt(sizes[pivot])
        sizes -= row[:m] ** 2
        overlaps -= row[:m] * row[m]
        sizes[pivot] = 0
        chosen.append(pivot)
    return basis.landmarks[chosen or [0]]
