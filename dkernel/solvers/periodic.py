"""The periodic ARX model: one equation for each slot h of the day.

    y[d, h] = lags[h] · (the two days of loads before it) + daily[h] · u[d] + slotted[h] · v[d, h] + intercept[h]

Every equation's columns are among those of [y[d−2], y[d−1], y[d], u[d], v[d]], so one Gram matrix
serves them all.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

LAG_DAYS = 2

_MOST_SQUARINGS = 24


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
    recent = [loads[days - back] for back in range(LAG_DAYS, -1, -1)]
    columns = np.hstack([*recent, daily[days], slotted[days].reshape(len(days), -1)])
    means = columns.mean(axis=0)
    columns -= means
    gram, slot = columns.T @ columns, np.arange(slots)[:, None]
    shared = np.tile(first_daily + np.arange(q), (slots, 1))
    index = np.hstack([slot + np.arange(width), shared, first_daily + q + slot * r + np.arange(r)])
    solutions = np.empty(index.shape)
    for target, (own, solution) in enumerate(zip(index, solutions, strict=True), start=width):
        rows = gram.take(own, axis=0)
        normal = rows.take(own, axis=1)
        normal.flat[:: len(own) + 1] += penalties
        _, solution[:], info = lapack.dposv(normal.T, rows[:, target], lower=True, overwrite_a=True)
        if info:
            raise np.linalg.LinAlgError("The lags of a slot are collinear. Raise the penalty.")
    intercept = means[width:first_daily] - np.einsum("hj,hj->h", solutions, means[index])
    lags, by_day, by_slot = np.split(solutions, [width, width + q], axis=1)
    return Periodic(lags, by_day, by_slot, intercept)
