"""Readings whose shape is not that of a load: a running total, a coarser meter, a reversed sign."""

from collections.abc import Iterable

import numpy as np

from dkernel.forecasting.screening.findings import Finding, Screening, may_have_run, runs
from dkernel.forecasting.screening.reference import median

_RISING_HOURS, _SHARE_RISING = 18, 0.8
_LONGEST_RAMP_HOURS, _STEEPEST_RAMP = 30, 5  # A real load may rise for most of a day, as when a frost sets in.
_CREEPING_DAYS = 4
_WANDERING, _ALOOF = 10, 50  # times the daily range
_STEADY_GAPS = 3
_NEGATIVE_HOURS = 22


def find_running_totals(series: Screening) -> None:
    """Reject readings that have kept rising for most of a day, or for longer with a reset each day."""
    shortest = series.steps(_RISING_HOURS)
    for start, stop in _never_falling(series, shortest - 1):
        start -= start > 0
        known = start + np.flatnonzero(~np.isnan(series.values[start:stop]))
        changes = np.diff(series.values[known])
        # A load that was flat before the total began is no part of it, and a total never falls across a gap.
        rising = np.append(0, np.cumsum(np.where(changes < 0, -shortest, changes > 0)))
        steady = np.flatnonzero(rising[shortest - 1 :] - rising[: 1 - shortest] >= _SHARE_RISING * (shortest - 1))
        if _creeps_up(known, changes, series.slots):
            steady = np.zeros(1, int)
        # A straight line is an interpolated gap, and no register.
        if len(steady) and np.ptp(changes[steady[0] :]) > 1e-9 * changes.max():
            series.doubt(start, stop + 1)
            first, last = known[steady[0]], known[-1]
            before = np.fmax.reduce(series.sizes[max(first - series.slots, 0) : first], initial=0)
            lowest = min(series.values[first], before or np.inf)
            if last - first >= series.steps(_LONGEST_RAMP_HOURS) or series.values[last] > _STEEPEST_RAMP * lowest >= 0:
                series.report("running total", first, stop)


def find_net_registers(series: Screening) -> None:
    """Reject a series that is the running total of a net load: it glides, and wanders far for its daily range."""
    (low, high), live = series.extremes, series.live_days
    if len(live) < _CREEPING_DAYS:
        return
    low, high = low[live], high[live]
    daily = median(high - low)
    if high.max() - high.min() < _WANDERING * daily and abs(low).min() < _ALOOF * daily:
        return
    changes = series.changes[~np.isnan(series.changes)]
    centred = changes - changes.mean()
    if (
        0 < abs(changes).max(initial=0) < 3 * daily
        and centred[1:] @ centred[:-1] > 0.5 * centred @ centred > 1e-9 * daily**2
    ):
        series.doubt(0, series.end)
        series.report("running total", 0, series.end)


def find_coarse_steps(series: Screening) -> None:
    """Reject evenly spaced readings that each cover several intervals, between gaps or zeros."""
    given = series.sizes > 0
    lone = (given[1:-1] > (given[:-2] | given[2:])).nonzero()[0]
    if len(lone) < _STEADY_GAPS:
        return
    positions = np.flatnonzero(given)
    gaps, hour = np.diff(positions), series.steps(1)
    # A day or a week by the local clock may be an hour longer or shorter, and a reading may be missing.
    is_even = gaps[1:] > 1
    wide, before_wide = gaps[1:][is_even], gaps[:-1][is_even]
    is_even[is_even.nonzero()] = abs(wide - before_wide) <= np.where(wide >= series.slots - hour, 2 * hour, 0)
    firsts, lasts = runs(is_even)
    is_long = (lasts - firsts >= _STEADY_GAPS - 1) & (3 * (positions[lasts + 1] - positions[firsts]) > series.slots)
    for first, last in zip(firsts[is_long].tolist(), lasts[is_long].tolist(), strict=True):
        start, stop = positions[first] + 1, positions[last + 1] + 1
        if stop - start < series.slots - (step := int(np.median(gaps[first : last + 1]))):
            continue
        series.doubt(start - 1, stop + step)
        before = positions[:first][np.append(gaps[: max(first - 1, 0)] == 1, False)[:first]][-7 * series.slots :]
        if _covers_its_gap(series, start, stop, step, before):
            is_lone = first == 0 or gaps[first - 1] > 1
            series.report("coarse step", start - is_lone, stop, step)
    _extend_coarse_steps(series, lone + 1)


def find_reversed_signs(series: Screening) -> None:
    """Reject a day or more of export from a meter that has mostly imported. Sunshine ends sooner than that."""
    if series.lowest >= 0:
        return
    known, shortest = np.flatnonzero(np.abs(series.values) > 0), series.steps(_NEGATIVE_HOURS)
    starts, stops = runs(series.values[known] < 0)
    for start, stop in zip(starts[stops - starts >= shortest], stops[stops - starts >= shortest], strict=True):
        before, during = (
            series.values[known[max(start - 28 * series.slots, 0) : start]],
            series.values[known[start:stop]],
        )
        if len(before) >= 3 * series.slots and np.mean(before < 0) < 0.01 and np.ptp(during) > 0:
            series.doubt(known[start], known[stop - 1] + 2)
            series.report("unit jump", known[start], known[stop - 1] + 1, -1.0)


def implied_load(load: np.ndarray, findings: Iterable[Finding], first: int, *, is_power: bool) -> np.ndarray:
    """The load of one interval that each running total or coarse reading stands for, and NaN elsewhere."""
    implied = np.full(len(load), np.nan)
    for found in findings:
        span = slice(max(found.start - first, 0), max(found.stop - first, 0))
        if found.kind == "running total":
            implied[span] = np.diff(load[span], prepend=np.nan)
        elif found.kind == "coarse step":
            implied[span] = np.where(load[span] != 0, load[span], np.nan) / (1 if is_power else found.factor)
    return implied


def _creeps_up(positions: np.ndarray, changes: np.ndarray, slots: int) -> bool:
    """Whether readings never fall and rise on most days, as a register's do when it shows only whole units."""
    days = (positions[-1] - positions[0]) / slots
    rising = len(np.unique(positions[1:][changes > 0] // slots))
    return bool(days >= _CREEPING_DAYS and (changes >= 0).all() and rising >= _SHARE_RISING * days)


def _never_falling(series: Screening, shortest: int) -> list[list[int]]:
    """The runs of `shortest` positions or more in which the series does not fall, and rises at over half that many."""
    flags = ~(series.changes[: series.end] < 0)
    opening = np.append(np.isnan(series.extremes[0]), False).argmin() * series.slots
    if not may_have_run(flags[opening:], shortest):  # The empty days before a series hold no readings to judge.
        return []
    starts, stops = runs(flags)
    is_long = stops - starts >= shortest
    long = zip(starts[is_long].tolist(), stops[is_long].tolist(), strict=True)
    return [[start, stop] for start, stop in long if np.count_nonzero(series.changes[start:stop] > 0) > shortest // 2]


def _covers_its_gap(series: Screening, start: int, stop: int, step: int, before: np.ndarray) -> bool:
    """Whether spaced readings are sums over `step` intervals, and not samples or a device on a timer."""
    values = series.values[start:stop]
    earlier = series.values[before]
    if len(earlier := earlier[~np.isnan(earlier)]) >= series.slots:
        return bool(np.mean(np.abs(values[np.abs(values) > 0])) > np.sqrt(step) * np.mean(np.abs(earlier)))
    return not (values == 0).any()


def _extend_coarse_steps(series: Screening, lone: np.ndarray) -> None:
    """A coarse meter that misses a reading breaks its rhythm, and the readings around the break are coarse too."""
    coarse = [found for found in series.findings if found.kind == "coarse step"]
    left = lone[~np.isnan(series.values[lone])]
    if coarse and len(left) and np.count_nonzero(np.abs(series.values) > 0) <= len(left) + 1:
        series.doubt(0, series.end)
        series.report("coarse step", 0, series.end, coarse[-1].factor)
