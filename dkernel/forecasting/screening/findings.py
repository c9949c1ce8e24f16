"""The faults that screening finds, and the state that its rules share."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from dkernel.timegrid import HOUR, Grid

_LARGEST = 1e30

Fault = Literal["spike", "flat line", "level shift", "unit jump", "running total", "coarse step"]


@dataclass(frozen=True)
class Finding:
    """An implausible stretch of a series.

    Attributes
    ----------
    kind : str
    start, stop : int
        Ticks.
    value : float
        Its first value.
    factor : float
        For a change of scale, the new level over the old. For a coarse step, the intervals that a reading covers.
    is_gap : bool
        False for a change that has lasted long enough to be believed.
    is_fleet_wide : bool
        Whether the evidence is that of the whole fleet.
    """

    kind: Fault
    start: int
    stop: int
    value: float
    factor: float = np.nan
    is_gap: bool = True
    is_fleet_wide: bool = False

    def outside(self, start: int, stop: int) -> list[Self]:
        """Its parts before and after a span."""
        parts = replace(self, stop=min(self.stop, start)), replace(self, start=max(self.start, stop))
        return [part for part in parts if part.start < part.stop]


@dataclass(frozen=True)
class Rules:
    """What screening knows of a series besides its readings.

    Attributes
    ----------
    excused : frozenset of int
        UTC days since 1970 on which a holiday or the weather may change the load abruptly.
    trained_level : float
        The mean absolute load that its model was fitted on, if it has one.
    is_spiky : bool
        Whether it is a series such as a price, in which only the wildest values are faults.
    is_fleet : bool
        Whether it is an index of a whole fleet, whose jumps are never believed.
    """

    excused: frozenset[int] = frozenset()
    trained_level: float = np.nan
    is_spiky: bool = False
    is_fleet: bool = False


class Screening:
    """A series under screening. Each rule blanks what it rejects, so the next one judges the rest.

    Attributes
    ----------
    values : ndarray
        The series, padded with NaN to whole UTC days. A position counts from the tick `first`.
    end : int
        The position at which the series ends.
    findings : list of Finding
    unsettled : list of (int, int)
        Spans of ticks. Screened up to a cutoff outside them, the series has the same gaps as here.
    """

    def __init__(self, series: np.ndarray, first: int, grid: Grid) -> None:
        self.grid, self.slots, self._lead = grid, grid.slots, first % grid.slots
        self.first, self.end = first - self._lead, self._lead + len(series)
        self.values = np.empty(-(-self.end // self.slots) * self.slots)
        self.values[: self._lead] = self.values[self.end :] = np.nan
        series.clip(-_LARGEST, _LARGEST, out=self.values[self._lead : self.end])
        self.findings: list[Finding] = []
        self.unsettled: list[tuple[int, int]] = []

    @property
    def screened(self) -> np.ndarray:
        """The series as it was given, with gaps for what has been rejected."""
        return self.values[self._lead : self.end]

    @property
    def days(self) -> np.ndarray:
        """A view of `values`, of shape (n_days, slots)."""
        return self.values.reshape(-1, self.slots)

    @cached_property
    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each day's lowest and highest value."""
        starts = np.arange(0, len(self.values), self.slots)
        return np.fmin.reduceat(self.values, starts), np.fmax.reduceat(self.values, starts)

    @cached_property
    def changes(self) -> np.ndarray:
        """Each value less the one before it."""
        changes = np.empty_like(self.values)
        changes[:1] = np.nan
        np.subtract(self.values[1:], self.values[:-1], out=changes[1:])
        return changes

    @cached_property
    def leaps(self) -> np.ndarray:
        """The absolute `changes`."""
        return np.abs(self.changes)

    @cached_property
    def lowest(self) -> float:
        """The lowest value, or infinity."""
        return np.fmin.reduce(self.extremes[0], initial=np.inf)

    @cached_property
    def highest(self) -> float:
        """The highest value, or minus infinity."""
        return np.fmax.reduce(self.extremes[1], initial=-np.inf)

    @cached_property
    def sizes(self) -> np.ndarray:
        """The absolute values."""
        return np.abs(self.values) if self.lowest < 0 else self.values

    @cached_property
    def live_days(self) -> np.ndarray:
        """The days on which the series varies."""
        return (self.extremes[0] < self.extremes[1]).nonzero()[0]

    def put(self, start: int, stop: int, values: np.ndarray | float) -> None:
        """Change some values, and forget what was derived from them."""
        self.values[start:stop] = values
        for name in ("extremes", "changes", "leaps", "lowest", "highest", "sizes", "live_days"):
            vars(self).pop(name, None)

    def steps(self, hours: float) -> int:
        """The intervals in this many hours; at least one."""
        return max(round(hours * HOUR / self.grid.step), 1)

    def report(self, kind: Fault, start: int, stop: int, factor: float = np.nan, *, is_gap: bool = True) -> Finding:
        """Record a finding at the positions ``start:stop``, and blank them unless it is believed."""
        known = start + np.flatnonzero(~np.isnan(self.values[start:stop]))
        first, last = int(known[0]), int(known[-1])
        found = Finding(kind, self.first + first, self.first + last + 1, float(self.values[first]), factor, is_gap)
        self.findings.append(found)
        if is_gap:
            self.put(start, stop, np.nan)
        return found

    def doubt(self, start: int, stop: int) -> None:
        """Note that the verdict at a cutoff from the position `start` to `stop` may differ from the final one."""
        self.unsettled.append((self.first + int(start), self.first + int(stop)))


def blanked(series: np.ndarray, first: int, spans: Iterable[tuple[int, int]]) -> np.ndarray:
    """A copy of a series that starts at the tick `first`, with gaps over these spans of ticks."""
    copy = series.copy()
    for start, stop in spans:
        copy[max(start - first, 0) : max(stop - first, 0)] = np.nan
    return copy


def runs(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each stretch of True starts, and where it stops."""
    padded = np.zeros(len(flags) + 2, bool)
    padded[1:-1] = flags
    edges = (padded[1:] != padded[:-1]).nonzero()[0]
    return edges[::2], edges[1::2]


def may_have_run(flags: np.ndarray, length: int) -> bool:
    """False if no stretch of True is this long. It is many times as fast as `runs`."""
    if length < 7:
        return True
    words = flags[: len(flags) // 4 * 4].view(np.uint32) == 0x01010101  # Four flags at a time
    width, needed = 1, (length - 3) // 4
    while width < needed:
        shift = min(width, needed - width)
        words, width = words[shift:] & words[:-shift], width + shift
    return bool(np.count_nonzero(words))
