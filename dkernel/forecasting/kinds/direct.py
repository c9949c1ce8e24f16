"""For the direct kinds, which regress on `Features`: scaling, training rows and saved expansions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from dkernel.forecasting.features.direct import FeatureBuilder, Features
from dkernel.forecasting.features.series import covariate_moments, moments
from dkernel.forecasting.kinds.base import Rng, State, TooFewReadings
from dkernel.forecasting.plan import Plan
from dkernel.kernels.spec import from_spec, to_spec
from dkernel.solvers.nystroem import Expansion

_WARM_UP_DAYS = 3
_FEWEST_DAYS = 2


@dataclass(frozen=True)
class Scaling:
    """The mean and standard deviation of a load and of each covariate over the training span."""

    mean: float
    std: float
    covariates: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, load: np.ndarray, plan: Plan) -> Self:
        """Measure a load and the plan's covariates."""
        return cls(*moments(load), plan.derived(covariate_moments))

    def features(self, load: np.ndarray, plan: Plan) -> Features:
        """The inputs of each row of `plan`."""
        return plan.derived(FeatureBuilder)((load - self.mean) / self.std, -self.mean / self.std, self.covariates)

    def restore(self, departure: np.ndarray, features: Features) -> np.ndarray:
        """The load that a predicted departure from the baseline load stands for."""
        return (departure + features.baseline) * self.std + self.mean


@dataclass(frozen=True)
class Rows:
    """A meter's training rows, in time order.

    Attributes
    ----------
    X : ndarray of shape (n_rows, n_features)
    y : ndarray of shape (n_rows,)
        The standardised departure from the baseline load.
    weights : ndarray of shape (n_rows,)
        Lower where the load has been erratic, since such a row says less about its mean.
    index : ndarray of shape (n_rows,)
        The rows of the plan that these are.
    mean_weight : float
        What the weights were divided by, for their mean to be 1.
    """

    names: list[str]
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    index: np.ndarray
    mean_weight: float = 1.0

    @classmethod
    def of(cls, load: np.ndarray, plan: Plan, scaling: Scaling, fewest_days: int = _FEWEST_DAYS) -> Self:
        """The `learnable` rows of `plan`."""
        index = np.flatnonzero(learnable(load, plan))
        if len(index) <= fewest_days * plan.clock.grid.slots:
            raise TooFewReadings
        features = scaling.features(load, plan)
        y = (load[plan.target[index]] - scaling.mean) / scaling.std - features.baseline[index]
        weights = (features.spread[index] + 0.05).astype(np.float64) ** -0.75
        X, mean = _take_rows(features.X, index), float(weights.mean())
        return cls(features.names, X, y, weights / mean, index, mean)

    @classmethod
    def pooled(cls, names: list[str], samples: Sequence[State]) -> Self:
        """Several meters' `sample` rows, in time order so that a fold holds out days: all share a day's weather."""
        order = np.argsort(np.concatenate([sample["position"] for sample in samples]), kind="stable")
        X, y, weights = (np.concatenate([s[key] for s in samples])[order] for key in ("X", "y", "weights"))
        return cls(names, X, y, weights, order)

    def only(self, rows: slice | np.ndarray) -> Self:
        """Some of the rows."""
        return replace(self, X=self.X[rows], y=self.y[rows], weights=self.weights[rows], index=self.index[rows])

    def draw(self, count: int, rng: Rng) -> np.ndarray:
        """The indices of at most `count` random rows."""
        return rng.choice(len(self.y), min(count, len(self.y)), replace=False)

    def sample(self, count: int, plan: Plan, rng: Rng) -> State:
        """At most `count` random rows, as plain data for a model of the whole fleet."""
        rows = self.only(np.sort(self.draw(count, rng)))
        columns = {"X": rows.X, "y": rows.y, "weights": rows.weights, "position": plan.target[rows.index]}
        return {name: values.astype(np.float32) for name, values in columns.items()}


class DirectModel(NamedTuple):
    """A kernel expansion on `Features` held within `bounds`, in units of `std`; a `share` may be `hourly`."""

    expansion: Expansion
    bounds: np.ndarray
    std: float
    share: float = 0.0
    hourly: np.ndarray | None = None


def learnable(load: np.ndarray, plan: Plan) -> np.ndarray:
    """Whether each row has a reading, its covariates, and some history behind it."""
    known = ~np.isnan(load)
    positions, needed = np.flatnonzero(known), _WARM_UP_DAYS * plan.clock.grid.slots
    warm_after = positions[needed - 1] if len(positions) >= needed else len(load)
    return known[plan.target] & (plan.cutoff > warm_after) & plan.derived(_has_covariates)


def _has_covariates(plan: Plan) -> np.ndarray:
    is_known = np.ones(len(plan), bool)
    for values in plan.covariates.values():
        is_known &= ~np.isnan(values[plan.target])
    return is_known


def _take_rows(X: np.ndarray, index: np.ndarray) -> np.ndarray:
    """``X[index]`` in Fortran order. Gaps are few, so it pays to copy the runs between them whole."""
    breaks = np.flatnonzero(np.diff(index) != 1)
    if len(breaks) > len(index) // 50:
        return X.T.take(index, axis=1).T
    runs = [
        X.T[:, first : last + 1]
        for first, last in zip(index[np.r_[0, breaks + 1]], index[np.r_[breaks, -1]], strict=True)
    ]
    return (np.concatenate(runs, axis=1) if len(breaks) else runs[0]).T


def input_bounds(X: np.ndarray) -> np.ndarray:
    """The range, of shape (2, n_features), to which inputs are held when forecasting.

    A model then stays calm on a wild reading, and ignores an input that never varied in training,
    such as a first public holiday.
    """
    low, high = X.min(axis=0), X.max(axis=0)
    return np.stack([low - (high - low) / 4, high + (high - low) / 4])


def pack(expansion: Expansion) -> State:
    """An expansion as plain data."""
    return vars(expansion) | {"kernel": to_spec(expansion.kernel)}


def unpack(state: State) -> Expansion:
    """The inverse of `pack`."""
    return Expansion(
        from_spec(state["kernel"]), state["centres"], state["weights"], state["slopes"], state["intercept"]
    )


def in_half_precision(values: np.ndarray) -> np.ndarray:
    """Rounded to float16 where that has the range, as float32. A version then saves them in two bytes each."""
    is_within = abs(values) < np.finfo(np.float16).max
    return np.where(is_within, np.where(is_within, values, 0).astype(np.float16), values).astype(np.float32)
