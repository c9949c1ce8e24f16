"""The inputs of the periodic ARX model, and the typical daily profile that it implies."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from dkernel.forecasting.features.calendar import day_columns
from dkernel.forecasting.features.series import carried_forward, moments
from dkernel.forecasting.kinds.base import TooFewReadings
from dkernel.forecasting.plan import Plan
from dkernel.solvers.periodic import LAG_DAYS, Periodic, fit_periodic
from dkernel.timegrid import FEWEST_DAYS_FOR_SEASONS

MOST_SLOTS = 288

_FEWEST_DAYS = 5
# In degrees Celsius.
_HEATING_BELOW, _COOLING_ABOVE, _DEGREES = 16.5, 20.0, 5.0
# Each building starts to heat at a temperature of its own, so the line may bend around the threshold too.
_BENDS = (0.0, 2.5, -3.0, -8.0)
# Of the bends, then of cooling. Any shrinkage of the first would leave heating in the profile.
_WEATHER_PENALTIES = (0.02, 0.3, 0.3, 1.0, 0.5)
_PROFILE_PENALTY, _NO_LAGS = 1.0, 1e9


@dataclass(frozen=True)
class Inputs:
    """How covariates and the calendar enter, as plain data.

    Attributes
    ----------
    temperature : str or None
        The covariate behind the heating and cooling terms.
    heating_below, cooling_above, degree : float
        In its unit: the two thresholds, and one degree Celsius.
    linear : dict
        The mean and the standard deviation of each other covariate.
    seasons : bool
        Whether the history is long enough for yearly harmonics.
    """

    temperature: str | None
    heating_below: float
    cooling_above: float
    degree: float
    linear: dict[str, tuple[float, float]]
    seasons: bool

    @classmethod
    def of(cls, plan: Plan, temperature: str | None, heating_below: float | None, cooling_above: float | None) -> Self:
        """Settle the defaults from a training plan."""
        temperature = temperature or temperature_among(plan.covariates)
        if temperature and temperature not in plan.covariates:
            raise ValueError(f"temperature is {temperature!r}, which data.covariates does not list.")
        zero, degree = temperature_scale(plan.covariates[temperature]) if temperature else (0.0, 1.0)
        others = {name: values for name, values in plan.covariates.items() if name != temperature}
        return cls(
            temperature,
            zero + degree * _HEATING_BELOW if heating_below is None else heating_below,
            zero + degree * _COOLING_ABOVE if cooling_above is None else cooling_above,
            degree,
            {name: moments(values) for name, values in others.items()},
            len(plan.clock.dates) >= FEWEST_DAYS_FOR_SEASONS,
        )


def temperature_among(names: Iterable[str]) -> str | None:
    """The first name that has "temp" in it."""
    return next((name for name in names if "temp" in name.lower()), None)


class Design:
    """The exogenous inputs over a plan's clock. The weather terms come first in both tables.

    Attributes
    ----------
    daily : ndarray of shape (n_days, q)
        The day before's mean of each weather term, the weekday, holidays and the season.
    slotted : ndarray of shape (n_days, slots, r)
        Heating below each bend and cooling, then the other covariates.
    n_weather : int
    known : ndarray of shape (n_days,)
        Whether a day has most of its covariates.
    """

    def __init__(self, plan: Plan, inputs: Inputs) -> None:
        self.plan, clock = plan, plan.clock
        series = []
        if inputs.temperature:
            air = plan.covariates[inputs.temperature]
            cold, hot = inputs.heating_below - air, air - inputs.cooling_above
            excesses = [*(cold + bend * inputs.degree for bend in _BENDS), hot]
            series = [np.maximum(excess, 0) / (_DEGREES * inputs.degree) for excess in excesses]
        self.n_weather = len(series)
        series += [(plan.covariates[name] - mean) / std for name, (mean, std) in inputs.linear.items()]
        self.slotted, self.known = np.empty((*clock.at.shape, len(series))), np.ones(len(clock.dates), bool)
        for column, table in enumerate(map(clock.by_day, series)):
            self.slotted[..., column] = filled(table, 0.0)
            self.known &= _mostly_known(table)
        weather = self.slotted[..., : self.n_weather].mean(axis=1)
        weekday, holiday = day_columns(clock, slice(None), "day_type", "holiday").values()
        year = np.outer(2 * np.pi * clock.dates.astype(float) / 365.25, [1, 2] if inputs.seasons else [])
        calendar = [np.eye(7)[weekday], holiday, np.sin(year), np.cos(year)]
        self.daily = np.column_stack([np.vstack([weather[:1], weather[:-1]]), *calendar])

    def usable_days(self, load: np.ndarray) -> np.ndarray:
        """The days that have most of their readings among the plan's rows, after two days with most of theirs."""
        clock, own = self.plan.clock, np.full(len(load), np.nan)
        own[self.plan.target] = load[self.plan.target]
        has_readings = _mostly_known(clock.by_day(load))
        days = np.flatnonzero(self.known & _mostly_known(clock.by_day(own)))
        days = days[(days >= LAG_DAYS) & has_readings[days - 1] & has_readings[days - LAG_DAYS]]
        if len(days) < _FEWEST_DAYS:
            raise TooFewReadings
        return days

    def fit(self, loads: np.ndarray, days: np.ndarray, penalty: float) -> Periodic:
        """Fit a filled table of loads. A `penalty` of 1 weighs as much as one day for each lag."""
        slots, weather = loads.shape[1], _WEATHER_PENALTIES[: self.n_weather]
        if slots > MOST_SLOTS:
            raise ValueError("A periodic ARX model needs steps of 5 minutes or more.")
        variance = loads[days].var(axis=0).mean() + 1e-6 * loads[days].var() + 1e-300
        lags = np.full(LAG_DAYS * slots, penalty * LAG_DAYS * slots * variance)
        lags[[-1, -slots]] /= 10  # The last reading and yesterday's are known to matter.
        calendar, others = self.daily.shape[1] - self.n_weather, self.slotted.shape[2] - self.n_weather
        penalties = np.concatenate([lags, np.ones(self.n_weather), np.full(calendar, 0.3), weather, np.ones(others)])
        return fit_periodic(loads, self.daily, self.slotted, days, penalties)


def filled(table: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    """A (day, slot) table whose gaps hold the slot's latest earlier value, or failing that `otherwise`."""
    carried = carried_forward(table)
    return np.where(np.isnan(carried), otherwise, carried)


def slot_means(table: np.ndarray) -> np.ndarray:
    """The mean of each slot of a (day, slot) table, or of all slots where one has no value."""
    counts = np.count_nonzero(~np.isnan(table), axis=0)
    sums = np.nansum(table, axis=0)
    return np.where(counts > 0, sums / np.maximum(counts, 1), sums.sum() / max(counts.sum(), 1))


def typical_profile(load: np.ndarray, design: Design) -> tuple[np.ndarray, bool]:
    """The load at each slot of an average day that needs no heating or cooling, and whether the model is stable.

    An unstable model has no such fixed point. The profile is then that of the model without lags.
    """
    days, table = design.usable_days(load), design.plan.clock.by_day(load)
    loads = filled(table, slot_means(table))
    model = design.fit(loads, days, _PROFILE_PENALTY)
    if not (is_stable := model.is_stable()):
        model = design.fit(loads, days, _NO_LAGS)
    daily, slotted = design.daily[days].mean(axis=0), design.slotted[days].mean(axis=0)
    daily[: design.n_weather] = slotted[:, : design.n_weather] = 0
    return model.fixed_point(model.forcing(daily[None], slotted[None])[0]), is_stable


def _mostly_known(table: np.ndarray) -> np.ndarray:
    return np.isnan(table).mean(axis=1) <= 0.5


def temperature_scale(values: np.ndarray) -> tuple[float, float]:
    """The freezing point and one degree Celsius, in the unit that air temperatures of this size must be in."""
    median, warm = np.nanquantile(values, [0.5, 0.99])
    return (273.15, 1.0) if median > 200 else (32.0, 1.8) if warm > 49 or median > 38 else (0.0, 1.0)
