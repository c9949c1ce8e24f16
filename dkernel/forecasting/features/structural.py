"""The inputs of the structural model: calendar, season and covariates at each position, and no readings.

Each column is divided by its lengthscale here, so that every term has the same unit kernel.
"""

from collections.abc import Mapping

import numpy as np

from dkernel.forecasting.clock import Clock
from dkernel.forecasting.features.calendar import daily_harmonics, day_columns
from dkernel.forecasting.features.series import smoothed, trailing_maximum, trailing_mean
from dkernel.forecasting.plan import Plan, layout_only
from dkernel.solvers.additive import TermInputs
from dkernel.timegrid import HOUR, YEAR_DAYS

# For each term, the inverse lengthscale of each group of calendar columns that it sees.
_TERMS = {
    "week": {"day": 1.2, "half_day": 0.7, "off": 1.0, "weekend": 0.5, "holiday": 0.7},
    "season": {"day": 1.4, "half_day": 1.0, "off": 0.1, "year": 0.7},
    "special": {"day": 0.5, "half_day": 0.25, "year": 8.0, "occasion": 0.8},
    "trend": {"day": 0.18},
    "weather": {"day": 0.5, "half_day": 0.15, "off": 0.17},
    "weather_by_season": {"day": 0.5, "half_day": 0.15, "off": 0.17, "year": 0.1},
}
_HISTORY = np.array([0.22, 0.22, 0.22, 0.1, 0.1, 0.07, 0.07])  # of `_covariate_history`, per standard deviation
_SLOPES = np.array([0.4, 0.2])  # of the differences between its first three columns
_TREND = 0.1  # per year
_NEXT_TO_HOLIDAY = 0.6


def term_inputs(plan: Plan, term: str, covariates: Mapping[str, tuple[float, float]], stop: int) -> TermInputs:
    """A term's inputs at every position of the plan's clock. NaN where one of its covariates is unknown.

    `covariates` has the mean of each, and the change in it that counts as one standard deviation. The trend is not
    extrapolated beyond the tick `stop`.
    """
    clock, calendar = plan.clock, plan.derived(_calendar_inputs, term)
    columns = []
    if term == "trend":
        years = np.minimum(clock.first + np.arange(len(clock)) - stop, 0) / clock.grid.slots / YEAR_DAYS
        columns.append(_TREND * years[:, None])
    if term.startswith("weather"):
        for name, (mean, unit) in covariates.items():
            history = (plan.derived(_covariate_history, name) - mean) / unit
            columns += [_HISTORY * history, _SLOPES * np.diff(history[:, :3], axis=1)]
    return TermInputs(np.hstack([calendar.X, *columns], dtype=np.float32), calendar.gate) if columns else calendar


def covariate_levels(plan: Plan, name: str) -> np.ndarray:
    """A covariate now, and averaged over 2, 8 and 24 hours: shape (n_positions, 4)."""
    return plan.derived(_covariate_history, name)[:, :4]


def _covariate_history(plan: Plan, name: str) -> np.ndarray:
    """The value now, its averages over hours and days, and the highest and the lowest of the last 24 hours."""
    values, grid = plan.covariates[name], plan.clock.grid
    averages = [smoothed(values, hours * HOUR / grid.step) for hours in (2, 8, 24)]
    extremes = [sign * trailing_maximum(sign * values, grid.slots) for sign in (1, -1)]
    return np.column_stack([values, *averages, trailing_mean(averages[-1], 7 * grid.slots), *extremes])


@layout_only
def _calendar_inputs(plan: Plan, term: str) -> TermInputs:
    groups = plan.derived(_calendar_groups)
    columns = [scale * column for group, scale in _TERMS[term].items() for column in groups[group]]
    gate = groups["special"][0] if term == "special" else np.ones(len(plan.clock))
    return TermInputs(np.stack(columns, axis=1, dtype=np.float32), gate.astype(np.float32))


@layout_only
def _calendar_groups(plan: Plan) -> dict[str, list[np.ndarray]]:
    clock = plan.clock
    names = ("day_off", "after_day_off", "before_day_off", "holiday", "near_holiday", "year_sin", "year_cos")
    off, after_off, before_off, holiday, near, *year = day_columns(clock, clock.day, *names).values()
    waves = list(daily_harmonics(clock, slice(None)).values())
    elapsed = (clock.slot + 0.5) / clock.grid.slots
    weekday = clock.weekday()[clock.day]
    after, before = (clock.holiday(shift)[clock.day] & ~holiday for shift in (-1, 1))
    bridge = ~off & after_off & before_off
    to_new_year = _days_from_new_year(clock)[clock.day]
    year_end = np.interp(to_new_year, [-12, -8, -1, 1, 8], [0, 1, 1, 0.6, 0])
    christmas = np.interp(to_new_year, [-9, -7, -5], [0, 1, 0])
    return {
        "day": waves[:2],
        "half_day": waves[2:],
        "off": [off],
        # A day off shows in the next morning and in the evening before.
        "weekend": [weekday == 5, after_off * (1 - elapsed), before_off * elapsed],
        "holiday": [holiday, near / 2, bridge, year_end, christmas],
        "year": year,
        "occasion": [holiday, after * 1.0 - before, weekday > 4],
        "special": [np.max([holiday, _NEXT_TO_HOLIDAY * (after | before), year_end], axis=0)],
    }


def _days_from_new_year(clock: Clock) -> np.ndarray:
    """For each day, the days since the nearest 1 January; negative before it."""
    nearest = (clock.dates + 182).astype("datetime64[Y]").astype("datetime64[D]")
    return (clock.dates - nearest).astype(np.int64)
