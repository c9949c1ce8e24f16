"""The periodic ARX model: one equation for each slot h of the day.

    y[d, h] = lags[h] · (the two days of loads before it) + daily[h] · u[d] + slotted[h] · v[d, h] + intercept[h]

Every equation's columns are among those of [y[d−2], y[d−1], y[d], u[d], v[d]], so one Gram matrix
serves them all.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

LAG_DAYS = 2

_MOST_SQUARINGS = 24
_MOST_TOGETHER = 12  # slots


@dataclass(frozen=True)
class Periodic:
    """The coefficients, with a row for each slot. `lags` runs from the oldest reading to the newest."""

    lags: np.ndarray
    daily: np.ndarray
    slotted: np.ndarray
    intercept: np.ndarray

    def forcing(self, daily: np.ndarray, slotted: np.ndarray) -> np.ndarray:
        """The terms other than lags, of shape (n_days, slots), from (n_days, q) and (n_days, slots, r)."""
        return daily @ self.daily.T + np.einsum("dhr,hr->dh", slotted, self.slotted) + self.intercept

    def is_stable(self) -> bool:
        """Whether a disturbance dies out: some power of the day-to-day map has a norm below one."""
        slots, width = self.lags.shape
        rows = np.vstack([np.eye(width), np.empty((slots, width))])
        for slot, lags in enumerate(self.lags):
            rows[width + slot] = lags @ rows[slot : width + slot]
        power = rows[slots:]
        for _ in range(_MOST_SQUARINGS):
            if not 1 <= (norm := np.linalg.norm(power)) < 1e50:
                break
            power = power @ power
        return bool(norm < 1)

    def fixed_point(self, forcing: np.ndarray) -> np.ndarray:
        """The day that repeats itself under the same `forcing` every day. Meaningful only if stable."""
        slots = len(self.lags)
        folded, slot = self.lags.reshape(slots, LAG_DAYS, slots).sum(axis=1), np.arange(slots)
        return np.linalg.solve(np.eye(slots) - folded[slot[:, None], (slot - slot[:, None]) % slots], forcing)

    def simulate(self, loads: np.ndarray, forcing: np.ndarray, starts: np.ndarray, steps: int) -> np.ndarray:
        """Run on from each start, using only the `loads` before it.

        `loads` and `forcing` are flattened (day, slot) tables, and each start is at least two days
        in. Row i of the result has those two days and then `steps` forecasts.
        """
        slots, width = self.lags.shape
        paths = np.empty((len(starts), width + steps))
        paths[:, :width] = loads[starts[:, None] + np.arange(-width, 0)]
        for step in range(steps):
            cells = np.minimum(starts + step, len(forcing) - 1)
            lagged = np.einsum("ij,ij->i", self.lags[cells % slots], paths[:, step : step + width])
            paths[:, width + step] = lagged + forcing[cells]
        return paths


def fit_periodic(
    loads: np.ndarray, daily: np.ndarray, slotted: np.ndarray, days: np.ndarray, penalties: np.ndarray
) -> Periodic:
    """Ridge regression of each slot, with a free intercept.

    Parameters
    ----------
    loads : ndarray of shape (n_days, slots)
    daily : ndarray of shape (n_days, q)
    slotted : ndarray of shape (n_days, slots, r)
    days : ndarray of int
        The days to fit on, each at least `LAG_DAYS`.
    penalties : ndarray of shape (LAG_DAYS * slots + q + r,)
    """
    (_, slots, r), q = slotted.shape, daily.shape[1]
    width, first_daily = LAG_DAYS * slots, (LAG_DAYS + 1) * slots
    size = max(n for n in range(1, _MOST_TOGETHER + 1) if slots % n == 0 and n * n <= 2 * slots)
    recent = [loads[days - back] for back in range(LAG_DAYS, -1, -1)]
    columns = np.hstack([*recent, daily[days], slotted[days].reshape(len(days), -1)])
    means = columns.mean(axis=0)
    columns -= means
    slot = np.arange(slots)[:, None]
    shared = np.tile(first_daily + np.arange(q), (slots, 1))
    index = np.hstack([slot + np.arange(width), shared, first_daily + q + slot * r + np.arange(r)])
    solutions = _solve_in_runs(columns.T @ columns, index, width + slot[:, 0], penalties, size)
    intercept = means[width:first_daily] - np.einsum("hj,hj->h", solutions, means[index])
    lags, by_day, by_slot = np.split(solutions, [width, width + q], axis=1)
    return Periodic(lags, by_day, by_slot, intercept)


def _solve_in_runs(
    gram: np.ndarray, index: np.ndarray, targets: np.ndarray, penalties: np.ndarray, size: int
) -> np.ndarray:
    """Row h regresses the column ``targets[h]`` on the columns ``index[h]``, with these `penalties`.

    Neighbouring slots have most of their columns in common. Those are eliminated once for each run of `size`
    slots, which leaves each slot a small system in the Schur complement. All runs must have the same pattern.
    """
    used, first, inverse = np.unique(np.c_[index, targets][:size], return_index=True, return_inverse=True)
    places, slot = inverse.reshape(size, -1), np.arange(size)[:, None]
    weights = np.full((size, len(used)), np.nan)
    weights[slot, places[:, :-1]] = penalties
    is_common = np.asarray((weights == weights[0]).all(axis=0))
    order, n = np.argsort(~is_common, kind="stable"), int(is_common.sum())
    places = np.argsort(order)[places]
    own = places[:, :-1][places[:, :-1] >= n].reshape(size, -1) - n
    goal, weights = places[:, -1:] - n, weights[:, order]

    runs = np.c_[index, targets].reshape(len(index) // size, -1)[:, first[order]]
    factors, reduced = [], np.empty((len(runs), len(used) - n, len(used) - n))
    for columns, schur in zip(runs, reduced, strict=True):
        normal = gram.take(columns, axis=0).take(columns, axis=1)
        normal[np.diag_indices(n)] += weights[0, :n]
        lower, info = lapack.dpotrf(normal[:n, :n].T, lower=True, clean=False)
        if info:
            raise np.linalg.LinAlgError("The lags of a slot are collinear. Raise the penalty.")
        cross = blas.dtrsm(1.0, lower, normal[n:, :n].T, lower=True)
        schur[:] = normal[n:, n:] - cross.T @ cross
        factors.append((lower, cross))
    small = reduced[:, own[:, :, None], own[:, None, :]] + weights[slot, n + own][:, :, None] * np.eye(own.shape[1])
    found = np.zeros((len(runs), size, len(used)))
    found[:, slot, n + own] = np.linalg.solve(small, reduced[:, own, goal][..., None])[..., 0]
    for (lower, cross), rows in zip(factors, found, strict=True):
        residual = cross[:, goal[:, 0]] - cross @ rows[:, n:].T
        rows[:, :n] = blas.dtrsm(1.0, lower, residual, lower=True, trans_a=True).T
    return found[:, slot, places[:, :-1]].reshape(index.shape)
