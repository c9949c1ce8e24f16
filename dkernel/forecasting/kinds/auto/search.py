"""How the default kind chooses a basis and a penalty for a set of rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from dkernel.forecasting.kinds.direct import Rows, in_half_precision
from dkernel.kernels import Kernel, RationalQuadratic
from dkernel.solvers.cross_validation import block_grams, fold_errors, fold_solutions
from dkernel.solvers.nystroem import Basis, total_weight

CS: tuple[float, ...] = (1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2)
FEWEST_LANDMARKS, FEW_LANDMARKS, SOME_LANDMARKS = 6, 64, 192

# The fall in validation MSE that smaller models must reach for these to be tried.
_WORTH_FEW, _WORTH_SOME, _WORTH_SOME_OF_LITTLE = 0.02, 0.04, 0.08
_WIDER, _NARROWER = (1.4, 2.0, 2.8, 4.0, 5.6), (0.7, 0.5)
_C_STEP, _C_LIMITS = 4.0, (CS[0], 1e4)  # At the lower limit a model has all but vanished.
_WORTH_A_STEP = 0.002  # the fall in validation MSE at the edge of a grid for which the search goes beyond it
_WORTH_A_WIDTH = 0.01  # Few landmarks favour a wide kernel, so a change must be clear to carry over to many.
_EDGES = np.array([0, 0.4, 0.6, 0.8, 1])  # The last three fifths of the rows are held out in turn.
_LINEAR_PENALTY = 5.0

# Relative lengthscales. The load's inputs are all in its standard deviations, and are left so.
_WIDTHS = (
    dict.fromkeys(("day_sin", "day_cos"), 0.6)
    | dict.fromkeys(("week_sin", "week_cos", "half_day_sin", "half_day_cos"), 2.0)
    | dict.fromkeys(("after_day_off", "before_day_off", "near_holiday"), 2.0)
)
_COVARIATE_WIDTHS = dict.fromkeys(("now", "hours", "day"), 0.6)
# One meter has too few rows to bend in all of these directions too.
_ONLY_LINEAR = (
    *("before_last", "week", "low", "median", "high", "slope", "latest", "last_at_cutoff", "weekday_at_cutoff"),
    *("near_baseline", "near_last", "near_weekday", "near_fast", "wide_baseline", "wide_last", "wide_weekday"),
    *("residual_lasting", "residual_before", "residual_2days", "share_3h", "share_day"),
)


@dataclass(frozen=True)
class Trial:
    """One basis, cross-validated along C."""

    basis: Basis
    gram: np.ndarray
    Cs: np.ndarray
    errors: np.ndarray
    folds: list[tuple[slice, np.ndarray]]
    error_without: float

    @classmethod
    def run(cls, basis: Basis, rows: Rows, Cs: Sequence[float] = CS) -> Self:
        """Forward-chaining folds, because a model that has seen the later weeks looks safer than it is.

        `Cs` rise, and are extended for as long as the error still falls at either end.
        """
        edges = (_EDGES * len(rows.y)).astype(int)
        grams = block_grams(basis, rows.X, rows.y, rows.weights, edges)
        shares = np.array([total_weight(gram) for gram in grams[1:]])
        shares /= shares.sum()
        tried, solutions = np.array(Cs), fold_solutions(basis, grams, Cs, forward=True)
        errors = shares @ fold_errors(grams, solutions)
        while (C := _next_C(tried, errors)) is not None:
            place, more = int(np.searchsorted(tried, C)), fold_solutions(basis, grams, [C], forward=True)
            tried = np.insert(tried, place, C)
            solutions = {block: np.insert(fit, place, more[block][:, 0], axis=1) for block, fit in solutions.items()}
            errors = shares @ fold_errors(grams, solutions)
        without = sum(gram[-1, -1] for gram in grams[1:]) / sum(map(total_weight, grams[1:]))
        folds = [(slice(edges[block], edges[block + 1]), fit) for block, fit in solutions.items()]
        return cls(basis, sum(grams[1:], grams[0]), tried, errors, folds, without)

    def held_out_errors(self, rows: Rows) -> np.ndarray:
        """Each row's error in the fold that held it out, at the C nearest the chosen one; else NaN."""
        nearest, errors = abs(np.log(self.Cs / self.best_C)).argmin(), np.full(len(rows.y), np.nan)
        for block, fit in self.folds:
            errors[block] = rows.y[block] - self.basis.expansion(fit[:, nearest])(rows.X[block])
        return errors

    @property
    def gain(self) -> float:
        """The share of the held-out rows' mean square that the best model removes."""
        return float(1 - self.errors.min() / (self.error_without + 1e-300))

    @property
    def best_C(self) -> float:
        """The centre of the near-best values of C, which is steadier than the very best."""
        support = np.exp(-(self.errors - self.errors.min()) / (0.003 * self.errors.min() + 1e-30))
        return float(np.exp(np.log(self.Cs) @ support / support.sum()))


def _next_C(Cs: np.ndarray, errors: np.ndarray) -> float | None:
    """The value beyond the end of `Cs` at which the error is least and still falling, if there is such an end."""
    for end, inner, C in ((0, 1, Cs[0] / _C_STEP), (-1, -2, Cs[-1] * _C_STEP)):
        is_falling = errors[end] == errors.min() and errors[end] < (1 - _WORTH_A_STEP) * errors[inner]
        if is_falling and _C_LIMITS[0] < C < _C_LIMITS[1]:
            return float(C)
    return None


Trials = dict[tuple[int, float], Trial]
"""By the count of landmarks and the lengthscale."""


def search(
    rows: Rows, weights: Mapping[str, float], landmarks: np.ndarray, worth_all: float, *, expect_little: bool
) -> Trials:
    """Try ever larger models; the one on all of `landmarks` if the others lower the MSE by the share `worth_all`.

    `landmarks` are indices into `rows`. With `expect_little`, as of what a global model leaves of a home, the first
    model is all but linear, and larger ones need more evidence.
    """
    trials: Trials = {}

    def attempt(count: int, lengthscale: float) -> None:
        Cs = CS[:3] if count == FEWEST_LANDMARKS else CS
        if count > FEW_LANDMARKS:
            Cs = tuple(trials[best_of(trials)].best_C * factor for factor in (0.5, 2, 8))
        trials[count, lengthscale] = Trial.run(meter_basis(rows, weights, landmarks[:count], lengthscale), rows, Cs)

    def has_removed(share: float) -> bool:
        return trials[best_of(trials)].gain > share

    def walk(lengthscales: Sequence[float]) -> float | None:
        """Try each in turn for as long as it lowers the error, and return the last that did."""
        last = None
        for lengthscale in lengthscales:
            before = trials[best_of(trials)].errors.min()
            attempt(SOME_LANDMARKS, lengthscale)
            if trials[SOME_LANDMARKS, lengthscale].errors.min() > (1 - _WORTH_A_WIDTH) * before:
                break
            last = lengthscale
        return last

    if expect_little:
        attempt(FEWEST_LANDMARKS, 1.0)
    if not expect_little or has_removed(_WORTH_FEW):
        attempt(FEW_LANDMARKS, 1.0)
    if has_removed(_WORTH_SOME_OF_LITTLE if expect_little else _WORTH_SOME):
        attempt(SOME_LANDMARKS, 1.0)
    if has_removed(worth_all):
        attempt(len(landmarks), walk(_WIDER) or walk(_NARROWER) or 1.0)
    return trials


def best_of(trials: Trials) -> tuple[int, float]:
    """The key of the trial with the least error."""
    return min(trials, key=lambda key: trials[key].errors.min())


def search_table(trials: Trials, std: float) -> dict[str, list[Any]]:
    """See `Fit.search`. The rows' target is in units of `std`."""
    points = [
        (*key, float(C), float(np.sqrt(error) * std))
        for key, trial in trials.items()
        for C, error in zip(trial.Cs, trial.errors, strict=True)
    ]
    return dict(zip(("n_landmarks", "lengthscale", "C", "rmse"), map(list, zip(*points, strict=True)), strict=True))


def meter_basis(rows: Rows, weights: Mapping[str, float], landmarks: np.ndarray, lengthscale: float) -> Basis:
    """The basis of one series' model, on these rows. They keep only what the kernel needs, and so save compactly."""
    kernel = scaled_kernel(rows, weights, lengthscale, _ONLY_LINEAR)
    return basis_on(kernel, np.where(np.isfinite(kernel.lengthscale), in_half_precision(rows.X[landmarks]), 0))


def basis_on(kernel: Kernel, landmarks: np.ndarray) -> Basis:
    """The kernel's columns, and a linear part over all inputs."""
    linear = range(landmarks.shape[1])
    return Basis.build(kernel, landmarks, linear=linear, linear_penalty=_LINEAR_PENALTY, dtype=np.float32)


def scaled_kernel(
    rows: Rows, weights: Mapping[str, float], lengthscale: float, left_out: tuple[str, ...] = ()
) -> RationalQuadratic:
    """`lengthscale` is in units of the typical distance of a row from the mean. See `covariate_weights`."""
    widths = _widths(tuple(rows.names), tuple(weights.items()), left_out)
    used = np.flatnonzero(np.isfinite(widths))
    sample = rows.X[:: 1 + len(rows.y) // 400 | 1].T[used]  # An odd stride visits every hour of the day.
    return RationalQuadratic(widths * lengthscale * np.sqrt(sample.var(axis=1) @ widths[used] ** -2))


@lru_cache(maxsize=8)
def _widths(names: tuple[str, ...], weights: tuple[tuple[str, float], ...], left_out: tuple[str, ...]) -> np.ndarray:
    def width(name: str) -> float:
        if ":" in name:  # The columns of a covariate with no weight are zero, so any width will do.
            covariate, _, column = name.rpartition(":")
            return _COVARIATE_WIDTHS.get(column, 1.0) / np.sqrt(dict(weights)[covariate] or 1)
        return np.inf if name in left_out else _WIDTHS.get(name, 1.0)

    return np.array([width(name) for name in names])
