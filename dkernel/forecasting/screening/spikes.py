"""Spikes and missing-value codes: readings that leap away from the load, briefly or for some hours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dkernel.forecasting.screening.findings import Finding, Rules, Screening
from dkernel.forecasting.screening.levels import EXCUSED_FACTOR, PROBATION_DAYS, comes_to_life
from dkernel.forecasting.screening.reference import (
    FEWEST_DAYS,
    median,
    reference_days,
    reference_max,
    robust_max,
)

_REFERENCE_DAYS = 56
_LEAP = 3.5  # times the largest step of the reference days
_FAR = 4.0  # times their range
# Sizes are in units of the reference days' largest reading.
_APPLIANCE_SIZE, _BRIEF_ROUTINE_SIZE, _SPIKY_SIZE, _ROUTINE_SIZE = 10.0, 20.0, 100.0, 300.0
_ROUTINE_WINDOW_DAYS, _ROUTINE_DAYS, _BRIEF_ROUTINE_DAYS = 14, 3, 5


class _Limits(NamedTuple):
    """The extremes of the reference days, and their largest step between neighbouring readings."""

    low: np.ndarray
    high: np.ndarray
    step: np.ndarray

    def is_far(self, values: np.ndarray) -> np.ndarray:
        """A series that has never exported allows only small negative readings."""
        reach = _FAR * np.maximum(self.high - self.low, self.high / 4)
        return (values > self.high + reach) | (values < np.where(self.low >= 0, -self.high / 4, self.low - reach))


def find_spikes(batch: Sequence[Screening], rules: Sequence[Rules]) -> None:
    """Reject readings that are entered by a step far larger than any recent one, or lie far outside the range.

    The series of `batch` cover the same ticks, and each has its `rules`.
    """
    if not len(batch[0].values):
        return
    for series, own, (days, bounds) in zip(batch, rules, _suspect_days(batch), strict=True):
        _judge_all(series, own, days, bounds)
        _reject_lone_giants(series)


def _judge_all(series: Screening, rules: Rules, days: np.ndarray, bounds: np.ndarray) -> None:
    """Settle each suspect reading in turn, starting from the series' `_suspect_days`."""
    position, rejected, judged = 0, list[tuple[Finding, float, np.ndarray]](), series.extremes
    while True:
        if series.extremes is not judged:  # Readings have been rejected or restored.
            ((days, bounds),), judged = _suspect_days([series]), series.extremes
        if not (suspect := _next_suspect(series, position, days, bounds)):
            return
        start, limits, reference = suspect
        stop, is_brief = _extent(series, start, limits, reference)
        series.doubt(start, max(stop, start + _brief(series)) + 2)
        position, values = max(stop, start + 1), series.values[start:stop].copy()
        if stop == start or any(_is_new_level(series, found, start) for found in series.findings):
            continue
        size = float(np.nanmax(np.abs(values)) / max(limits.high, -limits.low))
        if rules.is_spiky and size < _SPIKY_SIZE:
            continue
        is_code = np.nanmin(values) == np.nanmax(values)
        if not (is_brief or is_code):
            is_home = limits.step >= np.nanmean(np.abs(series.days[reference]))
            is_excused = (series.first + start) // series.slots in rules.excused and size <= EXCUSED_FACTOR
            has_lasted = stop - start > PROBATION_DAYS * series.slots
            has_lasted = has_lasted and (size <= _ROUTINE_SIZE or comes_to_life(series, start, stop))
            if (is_home and size <= _APPLIANCE_SIZE) or is_excused or has_lasted:
                continue
            if size >= _SPIKY_SIZE and limits.low < 0:
                # In another unit, a solar home's hours near zero would pass for sound, and become the reference.
                position = min(-(-stop // series.slots) * series.slots, series.end)
                series.doubt(start - start % series.slots, position + 1)
                series.report("unit jump", start - start % series.slots, position, size)
                continue
        if size <= (_BRIEF_ROUTINE_SIZE if is_brief else _ROUTINE_SIZE) and _restore_routine(
            series, rejected, start, size, is_brief
        ):
            continue
        values = values[np.argmax(~np.isnan(values)) :]
        rejected.append((series.report("spike", start, stop), size, values))


def _brief(series: Screening) -> int:
    return max(2, series.steps(1))


def _is_new_level(series: Screening, found: Finding, position: int) -> bool:
    return not found.is_gap and found.start - series.slots <= series.first + position <= found.stop


def _suspect_days(batch: Sequence[Screening]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each series, the days that may hold a suspect reading, and a row of `_Limits` for every day."""
    starts = np.arange(0, len(batch[0].values), batch[0].slots)
    table = np.array([(*series.extremes, np.fmax.reduceat(series.leaps, starts)) for series in batch])
    (low, high, step), signs = table.transpose(1, 2, 0), np.array([-1.0, 1, 1])
    is_live = low < high
    bounds = signs * reference_max(signs * table.transpose(2, 0, 1), is_live, _REFERENCE_DAYS, _opening_limits)
    limits = _Limits(*bounds.transpose(2, 0, 1).copy())
    leaps = np.maximum(high - limits.high, limits.low - low) > _LEAP * limits.step  # The step may span a gap.
    is_suspect = (step > _LEAP * limits.step) | leaps | limits.is_far(np.array([low, high])).any(axis=0)
    is_suspect &= is_live.sum(axis=0) >= FEWEST_DAYS
    return [(own.nonzero()[0], bounds[:, index]) for index, own in enumerate(is_suspect.T)]


def _opening_limits(table: np.ndarray) -> np.ndarray:
    """Measured from the usual opposite extreme, so that a day's reach is compared with the usual range."""
    centre = np.zeros(table.shape[1:])
    centre[:, :2] = -median(table[..., 1::-1])
    return robust_max(table - centre, 2.0) + centre


def _next_suspect(
    series: Screening, position: int, days: np.ndarray, bounds: np.ndarray
) -> tuple[int, _Limits, np.ndarray] | None:
    """The first suspect reading from `position` on, with the limits and the days of its reference."""
    slots = series.slots
    for day in days[days >= position // slots].tolist():
        values, steps, own = series.days[day], series.leaps[day * slots : (day + 1) * slots], _Limits(*bounds[day])
        beyond = np.maximum(values - own.high, own.low - values) > _LEAP * own.step
        flags = (steps > _LEAP * own.step) | own.is_far(values) | (beyond & np.isnan(steps))
        found = day * slots + np.flatnonzero(flags)
        if len(found := found[found >= position]):
            return int(found[0]), own, reference_days(series.live_days, day, _REFERENCE_DAYS)
    return None


def _extent(series: Screening, start: int, limits: _Limits, reference: np.ndarray) -> tuple[int, bool]:
    """Where the excursion from `start` ends, which is there if it is none, and whether it is brief."""
    values, slots, brief = series.values[: series.end], series.slots, _brief(series)
    table = series.days[reference]
    table = np.where((table >= limits.low) & (table <= limits.high), table, np.nan)
    low, high = (
        np.where(np.isnan(by_slot), overall, by_slot)
        for by_slot, overall in ((np.fmin.reduce(table), limits.low), (np.fmax.reduce(table), limits.high))
    )
    for later in (values[start : start + 2 * slots], values[start:]):  # Most are over within hours.
        at = np.arange(start, start + len(later)) % slots
        is_out = (later > high[at] + limits.step) | (later < low[at] - limits.step) | limits.is_far(later)
        if (is_back := ~is_out & ~np.isnan(later)).any():
            break
    length = int(is_back.argmax()) if is_back.any() else len(later)
    if length:
        return start + length, int(is_out[:length].sum()) <= brief
    # Within the range of its time of day, it is a spike only if the load comes straight back, or has had no time to.
    before = values[start - 1]
    stays = np.abs(values[start : start + brief + 1] - before) > abs(later[0] - before) / 2
    was_normal = start >= 2 and abs(before - values[start - 2]) <= _LEAP * limits.step
    return start + (int(stays.argmin()) if not stays.all() else len(stays) * (len(stays) <= brief)) * was_normal, True


def _restore_routine(
    series: Screening, rejected: list[tuple[Finding, float, np.ndarray]], start: int, size: float, is_brief: bool
) -> bool:
    """Believe an excursion that has become routine, as a new electric car's does, and restore the earlier ones."""
    tick, slots = series.first + start, series.slots
    alike = [
        entry
        for entry in rejected
        if entry[0].start >= tick - _ROUTINE_WINDOW_DAYS * slots and size / 2 <= entry[1] <= 2 * size
    ]
    value = series.values[start]
    is_code = (value < 0 or size > _APPLIANCE_SIZE) and any(found.value == value for found, _, _ in alike)
    n_days = len({(tick - found.start + slots // 2) // slots for found, _, _ in alike} | {0})
    if is_code or n_days < (_BRIEF_ROUTINE_DAYS if is_brief else _ROUTINE_DAYS):
        return False
    series.doubt(alike[0][0].start - series.first, start + 1)
    for found, _, values in alike:
        series.put(found.start - series.first, found.start - series.first + len(values), values)
        series.findings.remove(found)
    rejected[:] = [entry for entry in rejected if entry[0] in series.findings]
    return True


def _reject_lone_giants(series: Screening) -> None:
    """In a series too short or too still for a reference, reject readings a hundred times as large as most."""
    if len(series.live_days) >= FEWEST_DAYS:
        return
    sizes = np.abs(series.values)
    if len(positive := sizes[sizes > 0]) >= 4:
        series.doubt(0, series.end)
        for position in np.flatnonzero(sizes > 100 * np.quantile(positive, 0.75, method="lower")).tolist():
            series.report("spike", position, position + 1)
