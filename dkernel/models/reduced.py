"""The reduced least-squares SVR: every row in the loss, and a few of them as support vectors."""

from collections.abc import Sequence
from numbers import Integral
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_scalar

from dkernel.kernels import Kernel
from dkernel.kernels.base import kernel_matrix
from dkernel.models.base import Finish, KernelRegressor
from dkernel.models.fixed_size import FixedSizeLSSVR
from dkernel.models.lssvr import LSSVR
from dkernel.models.validation import RandomState, check_choice, check_kernel, check_linear, check_positive, check_rng
from dkernel.solvers.greedy import Candidates, select_greedily
from dkernel.solvers.memory import check_fits
from dkernel.solvers.nystroem import Expansion


class ReducedLSSVR(KernelRegressor):
    """Least-squares SVR on a few support vectors: Moret's RR, rRR and IRR.

    Minimises the objective of `LSSVR` over f(x) = Σⱼ aⱼ k(x, zⱼ) + βᵀx + b, with the z chosen among the rows.

    Parameters
    ----------
    kernel : Kernel, default=RBF(lengthscale=1.0)
    C : float, default=1.0
        Weight of the summed squared error.
    n_support : int, default=60
        The most support vectors to use.
    selection : {"greedy", "random", "ranked"}, default="greedy"
        Add the row that lowers the objective most, one at a time (IRR); draw rows uniformly (RR);
        or take those with the largest weights in an exact `LSSVR` (rRR).
    tol : float, default=1e-4
        "greedy" stops when no row lowers the objective by this share.
    n_candidates : int or None, default=None
        "greedy" picks among this many random rows, or among all. It takes 8·n_rows·n_candidates bytes.
    max_samples : int, default=10000
        The latest rows that are kept for `partial_fit`.
    fit_intercept, linear, linear_penalty
        See `LSSVR`.
    random_state : int, RandomState, Generator or None, default=0

    Attributes
    ----------
    kernel_ : Kernel
    support_vectors_ : ndarray of shape (n_kept, n_features)
    dual_coef_ : ndarray of shape (n_kept,)
    coef_ : ndarray of shape (n_features,)
    intercept_ : float
    n_features_in_ : int

    Examples
    --------
    >>> import numpy as np
    >>> X = np.linspace(0, 6, 500).reshape(-1, 1)
    >>> model = ReducedLSSVR(C=100.0, n_support=8).fit(X, np.sin(X[:, 0]))
    >>> model.predict([[np.pi / 2]]).round(1)
    array([1.])
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        C: float = 1.0,
        *,
        n_support: int = 60,
        selection: str = "greedy",
        tol: float = 1e-4,
        n_candidates: int | None = None,
        max_samples: int = 10_000,
        fit_intercept: bool = True,
        linear: bool | Sequence[int] = False,
        linear_penalty: float = 0.0,
        random_state: RandomState = 0,
    ) -> None:
        self.kernel = kernel
        self.C = C
        self.n_support = n_support
        self.selection = selection
        self.tol = tol
        self.n_candidates = n_candidates
        self.max_samples = max_samples
        self.fit_intercept = fit_intercept
        self.linear = linear
        self.linear_penalty = linear_penalty
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Choose the support vectors among the rows, and fit them. The arguments are those of `LSSVR.fit`."""
        rows = self._validate(X, y, sample_weight)
        self._adopt(self._fit(*rows))
        self._kept = _table(*rows)[-self.max_samples :].copy()
        return self

    def partial_fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Take more rows of a stream, and refit on the latest `max_samples` rows.

        Whatever `selection` is, new rows join the support vectors greedily while there is room and
        their gain is above `tol`. Once there is no room, old and new compete for the places, and the
        outcome is kept only if it lowers the objective.
        """
        if not hasattr(self, "dual_coef_"):
            return self.fit(X, y, sample_weight)
        new, old = _table(*self._validate(X, y, sample_weight, reset=False)), self.support_vectors_
        kept = np.vstack([getattr(self, "_kept", new[:0]), new])[-max(self.max_samples, len(new)) :]
        rows = kept[:, :-2], kept[:, -2], kept[:, -1]
        candidates = self._candidates(rows[0], np.vstack([old, self._drawn(new[:, :-2])]))
        outcomes = [self._greedy(candidates, *rows, self.C, n_forced=len(old))]
        if len(outcomes[0][0]) == self.n_support:
            outcomes.append(self._greedy(candidates, *rows, self.C))
        support, _ = min(outcomes, key=lambda outcome: outcome[1])
        self._adopt(self._primal(support)._path(*rows, np.array([self.C]))[0])
        self._kept = kept[-self.max_samples :]
        return self

    def _check_parameters(self) -> None:
        self._primal("random").set_params(n_landmarks=1)._check_parameters()
        check_choice(self.selection, "selection", ("greedy", "random", "ranked"))
        check_positive(self.tol, "tol", or_zero=True)
        for name in ("n_support", "max_samples", *["n_candidates"] * (self.n_candidates is not None)):
            check_scalar(getattr(self, name), name, Integral, min_val=1)

    def _path(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, Cs: np.ndarray) -> list[Expansion]:
        X = X.astype(np.float64, copy=False)
        if self.selection == "random":
            return self._primal("random")._path(X, y, weights, Cs)
        if self.selection == "ranked":
            exact = LSSVR(**{name: getattr(self, name) for name in LSSVR().get_params()})._path(X, y, weights, Cs)
            supports = [X[np.argsort(-abs(fit.weights), kind="stable")[: self.n_support]] for fit in exact]
        else:
            candidates = self._candidates(X, self._drawn(X))
            supports = [self._greedy(candidates, X, y, weights, C)[0] for C in Cs]
        return [self._primal(support)._path(X, y, weights, Cs[i : i + 1])[0] for i, support in enumerate(supports)]

    def _cross_validate(
        self, X: np.ndarray, y: np.ndarray, weights: np.ndarray | None, edges: np.ndarray, Cs: np.ndarray, forward: bool
    ) -> tuple[np.ndarray, Finish | None]:
        if self.selection == "random":
            return self._primal("random")._cross_validate(X, y, weights, edges, Cs, forward)
        # A selection that has seen the target must be made again in each fold.
        return super()._cross_validate(X, y, weights, edges, Cs, forward)

    def _primal(self, landmarks: str | np.ndarray) -> FixedSizeLSSVR:
        shared = {name: getattr(self, name) for name in (*LSSVR().get_params(), "random_state")}
        return FixedSizeLSSVR(n_landmarks=self.n_support, landmarks=landmarks, dtype="float64", **shared)

    def _drawn(self, X: np.ndarray) -> np.ndarray:
        if self.n_candidates is None or self.n_candidates >= len(X):
            return X
        return X[np.sort(check_rng(self.random_state).choice(len(X), self.n_candidates, replace=False))]

    def _candidates(self, X: np.ndarray, rows: np.ndarray) -> Candidates:
        kernel = check_kernel(self.kernel)
        if not kernel.positive_definite:
            raise ValueError(
                f'Greedy selection needs a positive definite kernel, which {kernel!r} is not. Use "random".'
            )
        check_fits(
            8 * (len(X) * len(rows) + min(self.n_support, len(rows)) * (len(X) + len(rows))),
            f"Greedy selection among {len(rows):,} candidates on {len(X):,} rows",
            "Set n_candidates to a few hundred, or use FixedSizeLSSVR.",
        )
        return Candidates(kernel, rows, kernel_matrix(kernel, X, rows), symmetric=rows is X)

    def _greedy(
        self,
        candidates: Candidates,
        X: np.ndarray,
        y: np.ndarray,
        weights: np.ndarray | None,
        C: float,
        n_forced: int = 0,
    ) -> tuple[np.ndarray, float]:
        linear, ones = check_linear(self.linear, X.shape[1]), np.ones(len(X))
        free = np.column_stack([X[:, linear], *[ones] * bool(self.fit_intercept)])
        penalties = np.where(np.arange(free.shape[1]) < len(linear), self.linear_penalty, 0.0)
        weights = ones if weights is None else weights
        picks, objective = select_greedily(
            candidates, y, weights, free, penalties, C=C, count=self.n_support, tol=self.tol, n_forced=n_forced
        )
        return candidates.rows[picks], objective


def _table(X: np.ndarray, y: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return np.column_stack([X, y, np.ones(len(y)) if weights is None else weights])
