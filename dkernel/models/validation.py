"""Checks of the arguments that the estimators share."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils import check_array, check_random_state

from dkernel.kernels import RBF, Kernel

RandomState = int | np.random.RandomState | np.random.Generator | None


def check_kernel(kernel: Kernel | None) -> Kernel:
    """A private copy of `kernel`; ``RBF()`` for None."""
    if kernel is None:
        return RBF()
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must come from dkernel.kernels, such as RBF(lengthscale=2.0); got {kernel!r}.")
    return clone(kernel)


def check_positive(value: float, name: str, *, or_zero: bool = False) -> float:
    """`value` as a float, if it is finite and above zero."""
    if not isinstance(value, Real) or not (0 < float(value) < np.inf or (or_zero and value == 0)):
        raise ValueError(f"{name} must be a finite number {'>=' if or_zero else '>'} 0, got {value!r}.")
    return float(value)


def check_weights(sample_weight: ArrayLike | None, n_rows: int) -> np.ndarray | None:
    """One non-negative float64 weight for each row, or None for equal weights."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape ({n_rows},), one for each row; got {weights.shape}.")
    if weights.min() < 0:
        raise ValueError(f"sample_weight must be >= 0, got {weights.min():g}.")
    if not weights.any():
        raise ValueError("Every sample weight is zero; at least one must be positive.")
    return weights


def check_rng(random_state: RandomState) -> np.random.Generator:
    """A generator from any of scikit-learn's forms of `random_state`, or a generator itself."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    return np.random.default_rng(check_random_state(random_state).randint(2**31))


def check_linear(linear: bool | Sequence[int], n_features: int) -> np.ndarray:
    """The sorted positions of the features that the parameter `linear` names."""
    if isinstance(linear, bool | np.bool_):
        return np.arange(n_features if linear else 0)
    try:
        return np.unique(np.arange(n_features)[list(linear)])
    except (IndexError, TypeError):
        raise ValueError(
            f"linear must be True, False or positions among the {n_features} features; got {linear!r}."
        ) from None


def check_choice(value: object, name: str, choices: Sequence[object]) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
