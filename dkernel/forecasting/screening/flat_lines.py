"""Dead and stuck spells: readings near zero, or at one value, for far longer than the series is used to."""

import numpy as np

from dkernel.forecasting.fallback import RECENT_DAYS
from dkernel.forecasting.screening.findings import Screening, may_have_run, runs
from dkernel.forecasting.screening.levels import PROBATION_DAYS
from dkernel.forecasting.screening.reference import (
    FEWEST_DAYS,
    OPENING_DAYS,
    median,
    reference_days,
    row_means,
    trailing_mean,
)

_REFERENCE_DAYS = 56
_LEAST_DRAW, _NEAR_ZERO, _NOISE, _STANDBY = 0.004, 0.02, 0.3, 0.6  # of the series' level
_FLICKER = 1e-5  # of it too: a stuck sensor's last digits may change
_SHORTEST_HOURS, _BLIP_HOURS, _STANDBY_DAYS = 6, 6, 2
_LONGER_THAN_HABIT = 3


def find_flat_lines(series: Screening, *, is_fleet: bool = False) -> None:
    """Reject each flat line, unless it still goes on after `RECENT_DAYS` days. A whole fleet's is never believed."""
    sizes = series.sizes
    levels = row_means(sizes.reshape(-1, series.slots))
    live = (levels > 0).nonzero()[0]
    if not len(live):
        if np.count_nonzero(sizes == 0) >= _STANDBY_DAYS * series.slots:
            series.report("flat line", 0, series.end, is_gap=False)
        return
    if _always_moves(series, levels[live].max()):
        return
    logs = np.log(levels[live])
    level = np.exp(trailing_mean(logs, _REFERENCE_DAYS, float(median(logs[:OPENING_DAYS]))))
    level = level[np.minimum(np.searchsorted(live, np.arange(len(levels))), len(live) - 1)]
    is_flat = sizes.reshape(-1, series.slots) <= _near_zero(series, level)
    repeats = series.leaps.reshape(-1, series.slots) <= _FLICKER * level[:, None]
    _FlatLines(series, level, live, is_fleet).judge_all(is_flat.ravel(), repeats.ravel())


def _always_moves(series: Screening, level: float) -> bool:
    """Whether no reading is zero and none is near zero or stuck for long, even by the series' highest daily `level`."""
    if series.lowest <= 0:
        return False
    level, shortest = 1.001 * level, series.steps(_SHORTEST_HOURS)
    may_be_flat = ~(series.leaps > _FLICKER * level)
    if series.lowest <= _NEAR_ZERO * level:
        may_be_flat |= series.values <= _NEAR_ZERO * level
    return not may_have_run(may_be_flat[series.values > 0], shortest - 1)


def _near_zero(series: Screening, level: np.ndarray) -> np.ndarray:
    """The size up to which each reading is no load. Small negative ones nearby show a dead sensor's noise."""
    limit = _NEAR_ZERO * level[:, None]
    if series.lowest >= 0:
        return limit
    small = np.where(series.days > -_NOISE * level[:, None], -series.days, 0).ravel()
    width = series.steps(_SHORTEST_HOURS / 2)
    noise = np.pad(np.maximum.reduceat(small, np.arange(0, len(small), width)), 1)
    noise = np.maximum(np.maximum(noise[:-2], noise[2:]), noise[1:-1]).repeat(width)[: len(small)]
    return np.maximum(limit, 2 * noise.reshape(series.days.shape))


class _FlatLines:
    """The runs of dead or repeated readings of one series. Indices count its readings, so a run spans gaps."""

    def __init__(self, series: Screening, level: np.ndarray, live: np.ndarray, is_fleet: bool) -> None:
        self.series, self.level, self.live, self.is_fleet = series, level, live, is_fleet
        self.known = ~np.isnan(series.values)
        self.positions, self.values = self.known.nonzero()[0], series.values[self.known]

    def judge_all(self, is_dead: np.ndarray, repeats: np.ndarray) -> None:
        series, positions, values = self.series, self.positions, self.values
        if len(positions) < len(is_dead):
            is_dead, repeats = is_dead[self.known], repeats[self.known]
            repeats[1:] |= values[1:] == values[:-1]
        for is_zero, flags in {True: is_dead, False: repeats & ~is_dead}.items():
            if not (flags.any() if is_zero else may_have_run(flags, series.steps(_SHORTEST_HOURS) - 1)):
                continue
            starts, stops = runs(flags)
            starts = starts - (not is_zero)
            days, lengths, done = positions[stops - 1] // series.slots, stops - starts, 0
            rejected = np.zeros(len(starts), bool)
            is_long = lengths >= series.steps(_SHORTEST_HOURS)
            # A few zeros are a fault too in a series that stays far from zero.
            is_rare = is_zero and np.searchsorted(days, days) - np.searchsorted(days, days - _REFERENCE_DAYS) < 12
            # Two long runs on the days just before make a habit, and most such series have one every day.
            is_usual = np.zeros(len(starts), bool)
            long = np.flatnonzero(is_long)
            earlier = np.minimum(lengths[long[1:-1]], lengths[long[:-2]])
            is_usual[long[2:]] = (lengths[long[2:]] <= _LONGER_THAN_HABIT * earlier) & (
                days[long[2:]] - days[long[:-2]] <= 2
            )
            for run in np.flatnonzero((is_long & ~is_usual) | (~is_long & is_rare & (values[starts] == 0))).tolist():
                if starts[run] < done or np.isnan(series.values[positions[starts[run]]]):
                    rejected[run] = True
                    continue
                reference = reference_days(self.live, positions[starts[run]] // series.slots, _REFERENCE_DAYS)
                near = (days >= reference[0]) & (days <= reference[-1])
                if not self._is_habit(run, starts, lengths, near, rejected, is_zero):
                    done = self._judge(starts[run], stops[run], reference, is_zero, is_long[run])
                    rejected[run] = np.isnan(series.values[positions[starts[run]]])

    def _is_habit(
        self, run: int, starts: np.ndarray, lengths: np.ndarray, near: np.ndarray, rejected: np.ndarray, is_zero: bool
    ) -> bool:
        """Whether the series often has such runs, as a solar panel has at night and a shop at weekends."""
        slots, length, others = self.series.slots, lengths[run], near & (np.arange(len(starts)) != run)
        accepted = np.sort(lengths[others & ~rejected])
        if len(accepted) >= 2 and (length <= _LONGER_THAN_HABIT * accepted[-2] or accepted[-2] >= slots * is_zero > 0):
            return True
        is_like = others & (lengths * _LONGER_THAN_HABIT >= length)
        ages = set(np.rint((self.positions[starts[run]] - self.positions[starts[is_like]]) / slots).tolist())
        if is_routine := sum(age <= 14 for age in ages) >= 5 or {7, 14, 21} <= ages:
            self.series.doubt(self.positions[starts[run]], self.positions[starts[run] + length - 1] + 2)
        return is_routine

    def _judge(self, start: int, stop: int, reference: np.ndarray, is_zero: bool, is_long: bool) -> int:
        """Settle the run of readings ``start:stop``, and return where it ends."""
        series, positions, slots = self.series, self.positions, self.series.slots
        first, level = positions[start], self.level[positions[start] // slots]
        usual = series.days[reference].ravel()
        usual = usual[np.abs(usual) > _NEAR_ZERO * level]
        if is_zero:
            stop = self._dead_until(start, stop, level)
        last = positions[stop - 1] + 1
        series.doubt(first, last + series.steps(_BLIP_HOURS) + 1)
        if len(usual) < FEWEST_DAYS * slots / 2 or np.ptp(usual) == 0:
            is_believed = True  # There is no other state to compare it with.
        elif is_zero and self._is_low_load(self.values[start:stop], usual.min() / level, reference, is_long):
            return stop
        elif self._is_standby(self.values[start:stop], usual, level, is_zero):
            is_believed = last - first > PROBATION_DAYS * slots  # An empty home may draw a steady trickle.
        else:
            lowest = min(usual.min(), -max(_NEAR_ZERO * level, np.ptp(self.values[start:stop])) * is_zero)
            is_possible = lowest <= median(self.values[start:stop]) <= usual.max() + np.ptp(usual) / 2
            goes_on = len(positions) - stop < (series.steps(_BLIP_HOURS) if is_zero else 1)
            is_believed = goes_on and is_possible and last - first >= RECENT_DAYS * slots and not self.is_fleet
        if not is_believed or stop - start >= _STANDBY_DAYS * slots:
            series.report("flat line", first, last, is_gap=not is_believed)
        return stop

    def _is_standby(self, values: np.ndarray, usual: np.ndarray, level: float, is_zero: bool) -> bool:
        """Whether a run is a small draw. A dead sensor shows zero, or noise on both sides of it."""
        if is_zero:
            is_drawn = values.min() >= 0 and np.mean(values > 0) > 0.9 and values.mean() > _LEAST_DRAW * level
            return bool(is_drawn and not self.is_fleet)
        return bool(0 < values[0] <= _STANDBY * level and usual.min() < _STANDBY * level < usual.max() / 4)

    def _is_low_load(self, values: np.ndarray, lowest: float, reference: np.ndarray, is_long: bool) -> bool:
        """Whether readings near zero are ordinary for a series whose least over its level is `lowest`."""
        if not is_long:
            return lowest < _NOISE
        is_balanced = lowest < -_NOISE and len(values) < self.series.steps(22)  # Its panels may match its use.
        if is_balanced or not values.any():
            return bool(values.any())
        sizes = np.sort(np.abs(self.series.days[reference]), axis=None)
        base = sizes[sizes.searchsorted(np.nan) // 10]
        return bool(values.mean() > base / 2 > 0)

    def _dead_until(self, start: int, stop: int, level: float) -> int:
        """The end of a dead spell by the level at its start. One of a day or more outlives brief blips."""
        limit = max(_NEAR_ZERO * level, 1.5 * np.abs(self.values[start : min(stop, start + self.series.slots)]).max())
        starts, stops = (start + edges for edges in runs(np.abs(self.values[start:]) <= limit))
        if stops[0] - start < self.series.slots:
            return max(stop, int(stops[0]))
        blips, resumed = starts[1:] - stops[:-1], stops[1:] - starts[1:]
        ended = np.append((blips >= self.series.steps(_BLIP_HOURS)) | (resumed < blips), True)
        return max(stop, int(stops[ended.argmax()]))
