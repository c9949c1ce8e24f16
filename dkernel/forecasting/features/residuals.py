"""The inputs of the linear model that forecasts the structural model's residuals from their own past."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dkernel.forecasting.features.calendar import daily_harmonics
from dkernel.forecasting.features.lookback import Lookback
from dkernel.forecasting.features.series import trailing_mean
from dkernel.forecasting.plan import Plan, layout_only
from dkernel.timegrid import HOUR

_SAME_SLOT = ("fast", "last", "slow", "weekday", "last_similar", "last_weekday", "before_last")
_MEAN_HOURS = (6, 24, 72, 4, 12, 672)
_LEVEL_HOURS = 240


@dataclass(frozen=True)
class ResidualFeatures:
    """Arrays have a column for each row of a plan.

    Every input is a difference of residuals, so a lasting change of level is followed in full. Held-out residuals
    always return to zero, because their model has seen the later weeks; future ones need not.

    Attributes
    ----------
    baseline : ndarray of shape (n_rows,)
        The recent residual at this slot on days of this type. The model predicts the departure from it.
    lasting : ndarray
        The residuals at this slot on earlier days, and their means before the cutoff.
    latest : ndarray
        The residuals just before the cutoff.
    swings : ndarray
        How far the structural load is from its own recent values, which lets the model damp or enlarge its swings.
    hours : ndarray of shape (n_rows,)
        The lead time.
    waves : ndarray
        Harmonics of the time of day.
    """

    baseline: np.ndarray
    lasting: np.ndarray
    latest: np.ndarray
    swings: np.ndarray
    hours: np.ndarray
    waves: np.ndarray

    @classmethod
    def of(cls, residual: np.ndarray, structural: np.ndarray, plan: Plan) -> Self:
        """From the residuals and the structural load at each position, each in its own standard deviations."""
        clock, lookback, last = plan.clock, plan.derived(_lookback), plan.cutoff - 1
        cells, last_cells = lookback.cells
        tables, usual = lookback.averages(residual), lookback.averages(structural)
        baseline = tables["baseline"][cells]

        def before_cutoff(values: np.ndarray, otherwise: np.ndarray, back: int = 0) -> np.ndarray:
            found = values[np.maximum(last - back, 0)]
            return np.where(np.isnan(found), otherwise, found)

        def mean(hours: int, otherwise: np.ndarray) -> np.ndarray:
            return before_cutoff(trailing_mean(residual, max(round(hours * HOUR / clock.grid.step), 1)), otherwise)

        level, habit = mean(_LEVEL_HOURS, baseline), tables["baseline"][last_cells]
        lasting = [tables[name][cells] - baseline for name in _SAME_SLOT[:2]]
        lasting += [mean(hours, level) - level for hours in _MEAN_HOURS]
        lasting += [tables[name][cells] - baseline for name in _SAME_SLOT[2:]]
        latest = [before_cutoff(residual, habit, back) - habit for back in range(3)]
        latest += [tables["last"][last_cells] - habit, habit - baseline]
        swings = [structural[plan.target] - usual[name][cells] for name in ("baseline", "last")]
        hours = (plan.target - last) * clock.grid.step / HOUR
        waves = list(daily_harmonics(clock, plan.target).values())
        parts = (baseline, [*lasting, level - baseline], latest, swings, hours, waves)
        return cls(*(np.asarray(part, np.float32) for part in parts))

    def design(self, rows: np.ndarray | slice) -> np.ndarray:
        """The model's columns, of shape (n_columns, len(rows)): inputs times functions of the lead and of the hour."""
        lasting, latest, waves = self.lasting[:, rows], self.latest[:, rows], self.waves[:, rows]
        # Held off zero, because arithmetic on subnormal numbers is slow.
        fading = {hours: np.exp(-np.minimum(self.hours[rows] / hours, 15)) for hours in (2, 7, 36)}
        by_hour = np.vstack([lasting[:5], lasting[:5] * fading[36], latest[:1] * fading[7], self.swings[:, rows]])
        return np.vstack(
            [
                *(lasting * factor for factor in (1, fading[36], fading[7])),
                *(latest * factor for factor in (3 * fading[2], 2 * fading[7], fading[36])),
                self.swings[:, rows],
                *(0.7 * wave * by_hour for wave in waves),
            ]
        )


@layout_only
def _lookback(plan: Plan) -> Lookback:
    """Its queries are the rows of `plan`, and the last position before each cutoff as seen from itself."""
    clock, last = plan.clock, plan.cutoff - 1
    queries = [(plan.cutoff, plan.target), (last, last)]
    return Lookback(clock, [(cutoff, clock.day[target], clock.slot[target]) for cutoff, target in queries])
