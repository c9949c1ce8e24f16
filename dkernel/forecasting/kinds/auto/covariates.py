"""Which covariates a series uses, and how much each counts in its kernels, by forward validation.

The judge is a linear model of the departure from the baseline load. It sees each covariate only as changes from
that covariate's own recent values, so one that merely drifts with the seasons earns nothing.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from dkernel.forecasting.kinds.direct import Rows
from dkernel.kernels.fused import DesignMatrix

_MOST_ROWS = 150_000
_BLOCKS, _FIRST_HELD_OUT = 36, 6
_PENALTY = 0.003  # for each row, on columns of unit variance
_STANDARD_ERRORS = 1.3
_LEAST_GAIN = 0.003
_MOST_ADDED = 8
_LAGS = ("fast", "weekday", "last", "last_similar", "median", "shape", "day_off", "holiday", "after_day_off")
_LATEST = ("residual_now", "residual_lasting", "residual_3h", "residual_day")


def covariate_names(rows: Rows) -> list[str]:
    """The covariates that `rows` has columns of."""
    return [name.removesuffix(":now") for name in rows.names if name.endswith(":now")]


def covariate_gains(rows: Rows, trusted: Collection[str] = (), most_rows: int = _MOST_ROWS) -> dict[str, float]:
    """For each covariate, the share of the validation MSE that it removes; 0 for one to leave out.

    It may earn that alone, or on top of those that greedy selection took before it. Covariates that say the same,
    such as neighbouring weather stations, divide their gain. Those in `trusted` are never left out.
    """
    names = covariate_names(rows)
    rows = rows.only(slice(None, None, -(-len(rows.y) // most_rows) | 1))
    probe = _Probe(rows, names)
    alone = probe.gains([], names)
    gains = dict.fromkeys(names, 0.0)
    gains |= {name: gain / max(sum(probe.likeness[name, other] for other in alone), 1) for name, gain in alone.items()}
    if alone and len(names) > 1:
        chosen = [max(alone, key=alone.__getitem__)]
        probe, left = _Probe(rows, names, chosen[0]), [name for name in names if name not in chosen]
        while len(chosen) < _MOST_ADDED and (found := probe.gains(chosen, left)):
            best = max(found, key=found.__getitem__)
            gains[best] = max(gains[best], found[best])
            chosen.append(best)
            left = [name for name in found if name != best]
    return gains | {name: max(gains[name], _LEAST_GAIN) for name in trusted}


def covariate_weights(gains: Mapping[str, float]) -> dict[str, float]:
    """Each covariate's share of the squared distance in a kernel. They add up to 1, unless all are left out."""
    total = sum(gains.values()) or 1.0
    return {name: gain / total for name, gain in gains.items()}


def without_unused(rows: Rows, weights: Mapping[str, float]) -> Rows:
    """`rows` with zeros for the covariates that have no weight. The model's bounds then hold those at zero too."""
    used = np.array([weights.get(name.rpartition(":")[0], 1) > 0 for name in rows.names])
    return rows if used.all() else replace(rows, X=rows.X * used)


class _Probe:
    """The linear model, from one Gram matrix for each block of consecutive rows.

    With a `leader`, every effect may vary with that covariate's level, as humidity's does with the temperature.
    """

    def __init__(self, rows: Rows, names: list[str], leader: str | None = None) -> None:
        column = dict(zip(rows.names, rows.X.T, strict=True))
        groups = [[column[name] for name in (*_LAGS, *_LATEST)]]
        groups += [_covariate_columns(column, name, leader) for name in names]
        edges = np.cumsum([0, *map(len, groups)])
        self._lags, *own = (np.arange(start, stop) for start, stop in pairwise(edges))
        self._columns = dict(zip(names, own, strict=True))
        self._lags = np.append(self._lags, edges[-1])  # The design's constant follows its columns.
        X, blocks = (
            np.stack([values for group in groups for values in group]).T,
            np.arange(len(rows.y)) * _BLOCKS // len(rows.y),
        )
        grams = DesignMatrix.without_kernel(np.zeros(X.shape[1], X.dtype)).grams(
            X, rows.y, rows.weights, blocks, _BLOCKS
        )
        total = grams.sum(axis=0)
        norms = np.sqrt(total.diagonal()) + 1e-12
        grams /= np.outer(norms, norms)
        self._earlier, self._held_out = grams.cumsum(axis=0)[_FIRST_HELD_OUT - 1 : -1], grams[_FIRST_HELD_OUT:]
        self._errors: dict[tuple[str, ...], np.ndarray] = {}
        correlation = total / np.outer(norms, norms)
        first = {name: columns[0] for name, columns in self._columns.items()}
        self.likeness = {(a, b): float(correlation[first[a], first[b]] ** 2) for a in names for b in names}

    def gains(self, chosen: list[str], candidates: list[str]) -> dict[str, float]:
        """The gain of each of `candidates` that adds something to the `chosen` covariates."""
        return {name: gain for name in candidates if (gain := self._gain(chosen, name))}

    def _gain(self, chosen: list[str], name: str) -> float:
        """The fall in the MSE from adding `name`, as a share of that with no covariate; 0 if it may be chance.

        A job's only covariate has no rivals to dilute, so it need only help in most of the weeks.
        """
        before, after = self._error(*chosen), self._error(*chosen, name)
        # Relative to the larger of the two, so that no one wild block decides.
        falls = (before - after) / (np.maximum(before, after) + 1e-30)
        gain = float(falls.mean() * before.sum() / (self._error().sum() + 1e-30))
        if len(self._columns) == 1:
            return max(gain, _LEAST_GAIN) if max(falls.mean(), np.median(falls)) > 0 else 0.0
        is_clear = falls.mean() > max(_STANDARD_ERRORS * falls.std(ddof=1) / np.sqrt(len(falls)), _LEAST_GAIN)
        return gain if is_clear else 0.0

    def _error(self, *names: str) -> np.ndarray:
        """The squared error in each held-out block of a model of the blocks before it."""
        if names not in self._errors:
            used = np.concatenate([self._lags, *(self._columns[name] for name in names), [-1]])
            earlier, held_out = (
                grams.take(used, axis=1).take(used, axis=2) for grams in (self._earlier, self._held_out)
            )
            solution = np.linalg.solve(earlier[:, :-1, :-1] + _PENALTY * np.eye(len(used) - 1), earlier[:, :-1, -1:])
            residual = np.concatenate([solution, np.full((len(solution), 1, 1), -1)], axis=1)
            self._errors[names] = (residual * (held_out @ residual)).sum(axis=(1, 2))
        return self._errors[names]


def _covariate_columns(column: Mapping[str, np.ndarray], name: str, leader: str | None) -> list[np.ndarray]:
    """Changes in the covariate and in its square, since load may rise with both heat and cold."""
    now, hours, day, change, past = (
        column[f"{name}:{key}"] for key in ("now_anomaly", "hours_anomaly", "day_anomaly", "change", "past_day")
    )
    level, usual = column[f"{name}:hours"], column[f"{name}:day"] - day
    squares = [hours * (level - hours / 2), change * (level - change / 2), past * (usual + past / 2)]
    by_hour = [values * column[wave] for values in (now, squares[0]) for wave in ("day_sin", "day_cos")]
    joint = [values * column[f"{leader}:day"] for values in (hours, now, change)] if leader else []
    return [hours, now, day, change, past, *squares, *by_hour, *joint]
