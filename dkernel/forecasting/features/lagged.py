"""The regressors of the recursive models: earlier loads, then the calendar and the covariates."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.features.calendar import daily_harmonics, day_columns
from dkernel.forecasting.plan import Plan
from dkernel.timegrid import HOUR

_AROUND = (1, 0, -1, -2)
_HARMONICS = 8
_HALF_LIFE = 2 * HOUR


def lag_sources(plan: Plan, lags: int, day_lags: tuple[int, ...]) -> tuple[list[str], np.ndarray]:
    """The names of the lags, and for each position of the clock the positions that they read.

    A day lag reads the same slot by the local clock, the step after it and the two before.
    """
    now = np.arange(len(plan.clock))
    columns = {f"load[t-{k}]": now - k for k in range(1, lags + 1)}
    for days in day_lags:
        same = _days_before(plan.clock, days)
        columns |= {f"load[t-{days}d{f'{k:+}' if k else ''}]": same + k for k in _AROUND}
    sources = np.minimum(np.column_stack(list(columns.values())), now[:, None] - 1)
    return list(columns), np.maximum(sources, 0).astype(np.int32)


def exogenous(plan: Plan, scales: Mapping[str, tuple[float, float]], *, expanded: bool) -> np.ndarray:
    """The calendar and the covariates at each position, of shape (n_positions, n_columns).

    `expanded` adds what a linear model cannot bend into by itself: a daily shape for each type of
    day, a dummy for each weekday, and hinges of each covariate, which stand for heating and cooling.
    """
    clock, slots = plan.clock, plan.clock.grid.slots
    columns = list(plan.derived(_calendar, expanded))
    for name, (mean, std) in scales.items():
        # A gap takes the last value before it, so a row never reads beyond its own position.
        series = pd.Series((plan.covariates[name] - mean) / std).ffill().fillna(0)
        now, day = series.to_numpy(), series.rolling(slots, min_periods=1).mean().to_numpy()
        parts = [now, day, now[np.maximum(_days_before(clock, 1), 0)]]
        columns += parts + [np.maximum(part - knot, 0) for part in parts for knot in (0, 1) if expanded]
    return np.column_stack(columns)


def filled(load: np.ndarray, clock: Clock) -> np.ndarray:
    """A standardised load without gaps, each filled from the readings before it alone.

    A gap takes its slot's latest reading, and a fading share of the last departure from such a one.
    """
    gaps = np.isnan(load)
    if not gaps.any():
        return load
    earlier = pd.DataFrame(clock.by_day(load)).ffill().shift().fillna(0).to_numpy()[clock.day, clock.slot]
    now = np.arange(len(load))
    last = np.maximum.accumulate(np.where(gaps, 0, now))
    fading = 0.5 ** ((now - last) * clock.grid.step / _HALF_LIFE)
    return np.where(gaps, earlier + np.nan_to_num(load - earlier)[last] * fading, load)


def _days_before(clock: Clock, days: int) -> np.ndarray:
    """The position of the same slot on that day; where the clock skipped it, that many full days back."""
    same = np.where(clock.day >= days, clock.at[np.maximum(clock.day - days, 0), clock.slot], -1)
    return np.where(same >= 0, same, np.arange(len(clock)) - days * clock.grid.slots)


def _calendar(plan: Plan, expanded: bool) -> list[np.ndarray]:
    clock = plan.clock
    names = ["day_off", "after_day_off", "holiday", "week_after_holiday", *["week_sin", "week_cos"] * (not expanded)]
    columns = [column.astype(float) for column in day_columns(clock, clock.day, *names).values()]
    columns += list(np.eye(7)[:, clock.weekday()[clock.day]]) if expanded else []
    waves = daily_harmonics(clock, slice(None), _HARMONICS if expanded else 2).values()
    # A kernel must tell hours apart far more finely than it does loads, so the day's circle is wide.
    return columns + ([wave * on for on in (1, *columns[:2]) for wave in waves] if expanded else [2 * w for w in waves])
