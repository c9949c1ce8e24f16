"""The response that a model's penalty has hidden, and the uncertainty of the whole response.

A forecaster shrinks a weak effect towards zero, because that lowers its error. What it leaves out
remains in its errors on days that it has not seen. An unpenalised regression of those errors on
the covariate recovers it. Whatever the model gets wrong, the regression makes up for, so to first
order the sum varies only as the regression does, and resampling days needs no further fit of the
model. This is the one-step correction of debiased machine learning.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.special import stdtrit

from dkernel.analysis.response.sampling import levels_of

_SEGMENTS = 4
_LAG_RANGES = 8
_MOST_BLOCKS = 52
# Just enough to settle collinear columns.
_TERM_PENALTY, _CONTROL_PENALTY = 1e-8, 1e-4


@dataclass(frozen=True)
class Terms:
    """A broken line in the covariate's present value, then its mean over each range of lags.

    Attributes
    ----------
    knots : ndarray
        Observed values, so that the slope of each segment has data at both ends.
    edges : ndarray of int
        Range i holds the lags ``edges[i]:edges[i + 1]``.
    """

    knots: np.ndarray
    edges: np.ndarray
    centre: float

    @classmethod
    def of(cls, series: np.ndarray, n_lags: int) -> Self:
        """Terms that suit a covariate's history, with lags below `n_lags`."""
        if (knots := levels_of(series)) is None:
            knots = np.unique(np.nanquantile(series, np.linspace(0, 1, _SEGMENTS + 1), method="nearest"))
        edges = np.unique(np.geomspace(1, n_lags, _LAG_RANGES + 1).round().astype(int))
        return cls(knots, edges, float(np.nanmean(series)))

    def segments(self, values: np.ndarray) -> np.ndarray:
        """The columns of the broken line."""
        return values[:, None].clip(self.knots[:-1], self.knots[1:])

    def lags(self, series: np.ndarray, target: np.ndarray, reach: np.ndarray | int) -> np.ndarray:
        """The columns of the lags at the positions `target`, counting only lags up to `reach`."""
        total = np.append(0, np.cumsum(np.nan_to_num(series - self.centre)))
        edges = np.minimum(self.edges, np.reshape(reach, (-1, 1)) + 1)
        return -np.diff(total[np.maximum(target[:, None] + 1 - edges, 0)], axis=1) / np.diff(self.edges)

    def columns(self, series: np.ndarray, target: np.ndarray, lead: np.ndarray) -> np.ndarray:
        """All terms. Lags stop at the origin: what came earlier is in the readings, and cannot change."""
        return np.hstack([self.segments(series[target]), self.lags(series, target, lead)])

    def moves(self, values: np.ndarray, change: float, age: np.ndarray) -> np.ndarray:
        """How the columns move at these values under a change that began `age` steps earlier."""
        covered = ((age[:, None] + 1 - self.edges[:-1]) / np.diff(self.edges)).clip(0, 1)
        return np.hstack([self.segments(values + change) - self.segments(values), change * covered])


@dataclass(frozen=True)
class Correction:
    """Coefficients of `Terms`, from all days and from all but each block of days."""

    coefficients: np.ndarray
    replicates: np.ndarray

    @classmethod
    def fit(
        cls, errors: np.ndarray, terms: np.ndarray, controls: np.ndarray, cells: np.ndarray, days: np.ndarray
    ) -> Self:
        """Regress `errors` on `terms` and `controls`, with a constant for each value of `cells`.

        Rows are in time order, and `days` numbers their days.
        """
        columns = np.vstack([terms.T, controls.T, errors], dtype=np.float64)
        counts = np.maximum(np.bincount(cells), 1)
        sizes = abs(columns).max(axis=1)
        for column in columns:
            column -= (np.bincount(cells, column) / counts)[cells]
        starts = np.unique(days, return_index=True)[1]
        edges = [block[0] for block in np.array_split(starts, min(len(starts), _MOST_BLOCKS))]
        grams = np.array([columns[:, a:b] @ columns[:, a:b].T for a, b in pairwise([*edges, len(days)])])
        whole = grams.sum(axis=0)
        # The floor keeps a column that the cells explain from being fitted on its rounding errors.
        scale = (np.maximum(whole.diagonal(), 1e-6 * len(days) * sizes**2) + 1e-300)[:-1]
        penalty = np.repeat([_TERM_PENALTY, _CONTROL_PENALTY], [terms.shape[1], controls.shape[1]])
        systems = np.concatenate([whole[None], whole - grams])
        root = np.sqrt(scale)
        normal = systems[:, :-1, :-1] / root / root[:, None] + np.diag(penalty)
        solutions = np.linalg.solve(normal, (systems[:, :-1, -1] / root)[..., None])[..., 0] / root
        return cls(solutions[0, : terms.shape[1]], solutions[1:, : terms.shape[1]])

    def variance(self, moves: np.ndarray) -> np.ndarray:
        """The delete-a-block jackknife variance of ``moves @ coefficients``."""
        return (len(self.replicates) - 1) * (moves @ self.replicates.T).var(axis=-1)

    def multiplier(self, level: float) -> float:
        """The standard errors on each side of an interval of this level."""
        return float(stdtrit(len(self.replicates) - 1, (1 + level) / 2))
