"""Screening a covariate's observations: missing-value codes, another unit, a stuck sensor."""

import re
from collections.abc import Callable

import numpy as np

from dkernel.forecasting.features.periodic_arx import temperature_scale
from dkernel.forecasting.screening.codes import is_code
from dkernel.forecasting.screening.findings import Fault, Finding, runs
from dkernel.forecasting.screening.reference import FEWEST_DAYS, OPENING_DAYS, median, robust_max
from dkernel.timegrid import DAY, HOUR

_REFERENCE_DAYS = 56
_TEMPERATURE = re.compile(r"temp(?!o)|bulb|dew.?point|^t2m?$|^tair$", re.IGNORECASE)
_PRICE = re.compile(r"price|tariff|cost|rrp|lmp", re.IGNORECASE)
# In degrees Celsius.
_COLDEST, _HOTTEST = -70, 500
_MARGIN, _FAR, _LEAP, _LEAP_PER_HOUR, _EXTREME = 5, 25, 10, 2, 3
_FLICKER = 0.05
_STUCK_HOURS, _STUCK_OTHER_HOURS, _SHARE_VARYING = 20, 48, 0.85
# In units of the reference days' range: for a bounded covariate such as humidity, and for any other.
_FAR_IF_BOUNDED, _FAR_IF_SPIKY = 5, 500
_UNIT_FACTOR = 50

_Judge = Callable[[slice, list[float], list[float]], None]


def is_temperature(name: str) -> bool:
    """Whether a covariate's name is that of an air temperature."""
    return _TEMPERATURE.search(name) is not None


def screen_covariate(name: str, times: np.ndarray, values: np.ndarray, *, is_held: bool = False) -> list[Finding]:
    """The implausible stretches among observations at sorted `times`. Their starts and stops are in seconds.

    A covariate that `is_held` between observations, or is named as a price, may have spikes of its own.
    """
    if not len(values):
        return []
    kinds, times = np.full(len(values), "", object), times.astype(np.int64)
    if is_temperature(name):
        _Temperatures(times, values, kinds).screen()
    else:
        _screen_other(times, values, kinds, is_held or _PRICE.search(name) is not None)
    faults: tuple[Fault, ...] = ("spike", "unit jump", "flat line")
    spans = ((kind, *span) for kind in faults for span in zip(*runs(kinds == kind), strict=True))
    found = [Finding(kind, int(times[start]), int(times[stop - 1]) + 1, values[start]) for kind, start, stop in spans]
    return sorted(found, key=lambda finding: finding.start)


def extreme_days(times: np.ndarray, temperatures: np.ndarray) -> set[int]:
    """The UTC days, since 1970, that are much hotter or colder than any of the fortnight before, and the next ones."""
    if not len(times):
        return set()
    days, starts, counts = np.unique(times // DAY, return_index=True, return_counts=True)
    means, margin = np.add.reduceat(temperatures, starts) / counts, _EXTREME * temperature_scale(temperatures)[1]
    earlier = np.lib.stride_tricks.sliding_window_view(np.pad(means, (14, 0), "edge"), 14)[:-1]
    extreme = days[(means > earlier.max(axis=1) + margin) | (means < earlier.min(axis=1) - margin)].astype(int)
    return {*extreme.tolist(), *(extreme + 1).tolist()}


def _by_day(times: np.ndarray, values: np.ndarray, kinds: np.ndarray, judge: _Judge) -> None:
    """Call ``judge(day, lows, highs)`` with the extremes of each day's reference days. It marks `kinds`."""
    starts = np.unique(times // DAY, return_index=True)[1]
    usable = np.where(kinds == "", values, np.nan)
    lows, highs = np.fmin.reduceat(usable, starts), np.fmax.reduceat(usable, starts)
    table = np.column_stack([-lows, highs])[~np.isnan(lows)][:OPENING_DAYS]
    if len(table) < FEWEST_DAYS:
        return
    centre = -median(table[:, ::-1])
    is_usual = (table <= robust_max(table - centre, 2.0) + centre + 1e-9).all(axis=1)
    opening, accepted = (list(-table[is_usual, 0]), list(table[is_usual, 1])), (list[float](), list[float]())
    for start, stop in zip(starts.tolist(), [*starts[1:].tolist(), len(values)], strict=True):
        reference = accepted if len(accepted[0]) >= OPENING_DAYS else opening
        judge(slice(start, stop), reference[0][-_REFERENCE_DAYS:], reference[1][-_REFERENCE_DAYS:])
        if kept := values[start:stop][kinds[start:stop] == ""].tolist():
            accepted[0].append(min(kept))
            accepted[1].append(max(kept))


def _screen_other(times: np.ndarray, values: np.ndarray, kinds: np.ndarray, is_spiky: bool) -> None:
    codes, days = is_code(values), times // DAY
    if not is_spiky and len(np.unique(days[1:][np.diff(values) != 0])) > _SHARE_VARYING * len(np.unique(days)):
        _mark_stuck(times, values, kinds, 0, _STUCK_OTHER_HOURS)

    def judge(day: slice, lows: list[float], highs: list[float]) -> None:
        low, high, own = min(lows), max(highs), values[day]
        size, span, beyond = max(high, -low), high - low, np.maximum(own - high, low - own)
        kinds[day][codes[day] & ((size == 0) | ((own < 0) & (low >= 0 and not is_spiky)))] = "spike"
        if not size or (beyond.max() <= span and own.max() * _UNIT_FACTOR >= min(highs)):
            return
        is_bounded = not is_spiky and (6 * np.median(np.subtract(highs, lows)) > span or low > 4 * span > 0)
        far = _FAR_IF_BOUNDED * span if is_bounded else _FAR_IF_SPIKY * size
        kinds[day][(beyond > far) | (codes[day] & (beyond > span))] = "spike"
        is_tiny = is_bounded and low > 0 and own.min() > 0 and own.max() * _UNIT_FACTOR < min(highs)
        # Left in, the small values of a dawn in another unit would widen the range day by day.
        is_huge = own.min() > _UNIT_FACTOR * size or np.mean((beyond > far) & ~codes[day]) > 0.15
        if len(own) > 2 and np.ptp(own) and (is_tiny or is_huge):
            kinds[day] = "unit jump"

    _by_day(times, values, kinds, judge)


def _mark_stuck(times: np.ndarray, values: np.ndarray, kinds: np.ndarray, flicker: float, shortest: float) -> None:
    """Mark runs of `shortest` hours at one value, give or take `flicker`, unless the series often has such."""
    starts, stops = runs(abs(np.diff(values)) <= flicker)
    begun, hours = times[starts], (times[stops] - times[starts]) / HOUR
    for run in np.flatnonzero((hours >= shortest) & (stops - starts >= 4)):
        own = slice(starts[run], stops[run] + 1)
        is_like = (abs(begun - begun[run]) < OPENING_DAYS * DAY) & (hours > shortest / 2)
        is_like &= begun <= max(begun[run], times[0] + OPENING_DAYS * DAY)
        has_varied = starts[run] > 0 or 2 * len(values[own]) <= len(values)
        if np.count_nonzero(is_like) < 3 and has_varied and np.ptp(values[own]) <= 2 * flicker:
            kinds[own] = "flat line"


class _Temperatures:
    """Follows the air temperature from one observation to the next, whichever unit each is in."""

    def __init__(self, times: np.ndarray, values: np.ndarray, kinds: np.ndarray) -> None:
        self.times, self.kinds = times, kinds
        first = values[times < times[0] + OPENING_DAYS * DAY]
        first = first[~is_code(first) & (first > -99)]
        zero, degree = temperature_scale(np.array([np.median(first)]) if len(first) else values)
        if (zero, degree) == (0, 1) and np.mean(values > 45) > (0.1 if median(first) > 33 else 0.25):
            zero, degree = 32.0, 1.8  # A series in Fahrenheit that opens in a hard winter.
        self.celsius = (values - zero) / degree
        readings = {"C": values, "F": (values - 32) / 1.8, "K": values - 273.15}
        self.others = [other for other in readings.values() if not np.allclose(other, self.celsius)]
        self.last = np.nan

    def screen(self) -> None:
        _mark_stuck(self.times, self.celsius, self.kinds, _FLICKER, _STUCK_HOURS)
        self.is_calm = np.abs(np.diff(self.celsius, prepend=self.celsius[0])) <= _LEAP
        self.kinds[(self.celsius < _COLDEST) & (np.max(self.others, axis=0) < _COLDEST) | (self.celsius > _HOTTEST)] = (
            "spike"
        )
        _by_day(self.times, self.celsius, self.kinds, self._judge_day)

    def _judge_day(self, day: slice, lows: list[float], highs: list[float]) -> None:
        low, high, own = min(lows) - _MARGIN, max(highs) + _MARGIN, self.celsius[day]
        follows = not abs(own[0] - self.last) > _LEAP and (self.kinds[day] == "").all()
        if follows and self.is_calm[day][1:].all() and low <= own.min() and own.max() <= high:
            self.last = own[-1]
            return
        for i in range(day.start, day.stop):
            if self.kinds[i] in ("", "flat line"):
                fault, value = self._judge(i, low, high)
                self.kinds[i] = self.kinds[i] or fault
                self.last = value if self.kinds[i] in ("", "unit jump") else self.last

    def _judge(self, i: int, low: float, high: float) -> tuple[str, float]:
        """One observation's fault, if it has one, and the temperature that it stands for."""
        value, hours = self.celsius[i], (self.times[i] - self.times[max(i - 1, 0)]) / HOUR
        last = (low + high) / 2 if np.isnan(self.last) else self.last
        leap, is_outside = abs(value - last), not low <= value <= high
        if hours > 7 * 24:  # The season may have changed.
            low, high = low - _FAR, high + _FAR
        allowed = min(_LEAP + _LEAP_PER_HOUR * hours, _FAR)
        for other in (other[i] for other in self.others):
            goes_on = i > 0 and self.kinds[i - 1] == "unit jump" and abs(other - last) < min(leap, allowed)
            begins = leap > max(allowed, 3 * abs(other - last)) or (leap > allowed and is_outside)
            if goes_on or (begins and low <= other <= high):
                return "unit jump", other
        if (leap > allowed and not low <= value <= high) or (is_outside and not low - _FAR <= value <= high + _FAR):
            return "spike", value
        if leap > _LEAP and i + 1 < len(self.celsius) and self.times[i + 1] - self.times[max(i - 1, 0)] <= 6 * HOUR:
            return "spike" * bool(3 * abs(self.celsius[i + 1] - last) < leap), value
        return "", value
