"""Predictors of the scale and the skew of a forecast's error, from what its origin knew."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dkernel.forecasting.features.calendar import daily_harmonics, day_columns
from dkernel.forecasting.features.lookback import MEMORY_DAYS, Lookback
from dkernel.forecasting.plan import Plan, layout_only
from dkernel.timegrid import HOUR

SCALE_FEATURE_DAYS = 2 * MEMORY_DAYS + 2
"""Days of readings before a cutoff that are used: averages of departures from averages."""

_RANKED_DAYS = 21
_LEVEL = 0.5  # Small, so that errors grow in step with the load's variation unless much evidence says otherwise.


@dataclass(frozen=True)
class ScaleFeatures:
    """The inputs of a calibration. Arrays have a column for each row of the plan.

    Attributes
    ----------
    size : ndarray of shape (n_rows,)
        The recent mean absolute residual from the baseline, around this slot.
    predictors : ndarray of shape (n_predictors, n_rows)
        Unit-free predictors of the logarithm of the error's scale over `size`.
    skew_predictors : ndarray of shape (n_skew_predictors, n_rows)
        Recent readings less the forecast: predictors of the residuals' skew.
    """

    size: np.ndarray
    predictors: np.ndarray
    skew_predictors: np.ndarray


def scale_features(
    load: np.ndarray, forecast: np.ndarray, plan: Plan, covariates: dict[str, tuple[float, float]]
) -> ScaleFeatures:
    """The scale features of each row, for a load and its forecast in standard deviations.

    `covariates` has the mean and the standard deviation of each.
    """
    rows, slots = plan.derived(_Rows), plan.clock.grid.slots
    load, forecast = load.astype(np.float32), forecast.astype(np.float32)
    levels = rows.lookback.averages(load, spread=False)
    residual = np.full(len(load), np.nan, np.float32)
    expected = rows.past_lookback.averages(load, spread=False)["baseline"].take(rows.past_lookback.cells[0])
    residual[rows.past] = abs(load[rows.past] - expected)
    residual[: np.argmax(~np.isnan(load)) + slots] = np.nan  # The first day has no baseline value.
    sizes = rows.lookback.averages(residual, spread=False)

    def around(table: np.ndarray) -> np.ndarray:
        return (table.reshape(-1, slots) @ rows.smoother).ravel()[rows.cells]

    size = (around(sizes["baseline"]) + around(sizes["slow"])) / 2 + 0.002
    is_known = ~np.isnan(residual[rows.past])
    known, total = np.zeros((2, len(is_known) + 1))
    np.cumsum(is_known, out=known[1:])
    np.cumsum(np.where(is_known, residual[rows.past], 0), dtype=float, out=total[1:])

    def lately(hours: float) -> np.ndarray:
        stop = rows.cutoffs - rows.past.start
        start = np.maximum(stop - max(round(hours * slots / 24), 1), 0)
        count = known[stop] - known[start]
        mean = ((total[stop] - total[start]) / np.where(count > 0, count, np.nan)).astype(np.float32)
        return np.where(count[rows.cutoff] > 0, mean[rows.cutoff], size)

    def log_ratio(value: np.ndarray, base: np.ndarray = size) -> np.ndarray:
        return np.log((abs(value) + 0.002) / (base + 0.002) + 0.2)

    ranked = np.nan_to_num(recent_quantiles(load, plan) - forecast)
    baseline, last = (levels[name][rows.cells] - forecast for name in ("baseline", "last"))
    latest, month = np.nan_to_num(load[plan.cutoff - 1] - forecast), lately(28 * 24)
    predictors: list[Any] = [
        _LEVEL * np.log(month + 0.002),
        *(log_ratio(value) for value in (sizes["baseline"][rows.cells], around(sizes["fast"]), around(sizes["last"]))),
        *(log_ratio(value) for value in (month, ranked[0], ranked[3] - ranked[1], baseline, last)),
        log_ratio(lately(24), month),
        log_ratio(lately(7 * 24), month),
        log_ratio(lately(3), month) * rows.fading,
        log_ratio(latest) * rows.fading**2,
        *rows.calendar,
    ]
    for name, (mean, std) in covariates.items():
        value = np.nan_to_num((plan.covariates[name][plan.target] - mean) / std).clip(-3, 3)
        predictors += [value / 3, abs(value) / 2]
    skew_predictors = [*ranked, baseline, last, levels["fast"][rows.cells] - forecast, latest * rows.fading**2]
    return ScaleFeatures(size, np.stack(predictors, dtype=np.float32), np.stack(skew_predictors, dtype=np.float32))


def recent_quantiles(load: np.ndarray, plan: Plan) -> np.ndarray:
    """The least, 0.1, 0.5 and 0.9 quantiles of three weeks' readings near each row's slot: shape (4, n_rows).

    NaN where there are none.
    """
    rows = plan.derived(_Rows)
    windows = np.concatenate([load, [np.nan]], dtype=np.float32).take(rows.ranked)
    pooled = np.concatenate([windows, windows[:, rows.before], windows[:, rows.after]], axis=2)
    pooled = pooled.reshape(-1, 3 * _RANKED_DAYS)
    pooled.sort(axis=1)
    last = np.maximum(np.count_nonzero(~np.isnan(pooled), axis=1) - 1, 0)
    ranks = np.rint(np.array([[0], [0.1], [0.5], [0.9]]) * last).astype(np.intp)
    return pooled[np.arange(len(pooled)), ranks][:, rows.day_cells]


@layout_only
class _Rows:
    """Shared by all meters. Tables end at the midnight before a cutoff, so slots may mix."""

    def __init__(self, plan: Plan) -> None:
        clock, slots = plan.clock, plan.clock.grid.slots
        per_hour, day, slot = HOUR / clock.grid.step, clock.day[plan.target], clock.slot[plan.target]
        midnight = np.searchsorted(np.maximum.accumulate(clock.day), clock.day)
        self.cutoffs, self.cutoff = np.unique(plan.cutoff, return_inverse=True)
        self.past = slice(max(self.cutoffs[0] - (MEMORY_DAYS + 2) * slots, 0), max(self.cutoffs[-1], 1))
        past = (midnight[self.past], clock.day[self.past], clock.slot[self.past])
        self.past_lookback = Lookback(clock, [past], ("slow", "baseline"))
        self.lookback = Lookback(clock, [(midnight[plan.cutoff], day, slot)], ("slow", "baseline", "fast", "last"))
        (self.cells,) = self.lookback.cells
        days, index = np.unique(clock.day[plan.cutoff], return_inverse=True)
        self.day_cells, near = index * slots + slot, min(max(round(per_hour / 2), 1), slots // 12)
        positions = np.pad(clock.at, ((_RANKED_DAYS, 0), (0, 0)), constant_values=-1)
        self.ranked = sliding_window_view(positions, _RANKED_DAYS, axis=0)[days].copy()
        self.before, self.after = (np.roll(np.arange(slots), k * near) for k in (1, -1))

        apart = abs(np.arange(slots) - np.arange(slots)[:, None])
        smoother = np.maximum(1 - np.minimum(apart, slots - apart) / (2 * per_hour), 0)
        self.smoother = (smoother / smoother.sum(axis=0)).astype(np.float32)

        hours = (plan.target - plan.cutoff) / per_hour
        self.fading = np.exp(-hours / 4).astype(np.float32)
        daily = day_columns(clock, day, "day_off", "after_day_off", "holiday", "nearest_holiday")
        waves = daily_harmonics(clock, plan.target)
        self.calendar = [
            *(column.astype(np.float32) for column in daily.values()),
            *(waves[name].astype(np.float32) / 2 for name in ("day_sin", "half_day_sin", "day_cos", "half_day_cos")),
            2 * self.fading,
            2 * self.fading**4,
            np.log1p(hours / 24).astype(np.float32),
        ]
