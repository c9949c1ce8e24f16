"""The fleet as evidence: when nearly all meters jump or die at once, the feed is at fault."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dkernel.forecasting.screening.findings import Finding, Rules, Screening
from dkernel.forecasting.screening.flat_lines import find_flat_lines
from dkernel.forecasting.screening.levels import find_level_shifts
from dkernel.forecasting.screening.loads import opening_end
from dkernel.forecasting.screening.reference import OPENING_DAYS, median, row_means
from dkernel.timegrid import Grid

_FEWEST_METERS, _AGREEMENT = 3, 0.8
_PLAIN_FACTOR = 50.0  # Each meter sees such a jump by itself, and so those that lack it keep their readings.
_LARGEST_SAY = 8.0
_UNEVENNESS = 0.25  # of the logarithm of the factor


@dataclass(frozen=True)
class FeedFaults:
    """The faults of a feed as a whole: as they stand, and as they stood at the cutoffs where that differs."""

    findings: tuple[Finding, ...] = ()
    earlier: dict[int, tuple[Finding, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, loads: np.ndarray, first: int, grid: Grid, excused: frozenset[int], cutoffs: np.ndarray) -> Self:
        """Judge a sample of meters, of shape (n_meters, n_steps), whose readings start at the tick `first`."""
        if len(loads) < _FEWEST_METERS:
            return cls()
        with np.errstate(all="ignore"):
            sizes = _relative_sizes(loads, grid.slots)
            index = _fleet_index(sizes)
            findings, unsettled = _judge(sizes, index, first, grid, excused)
            earlier = dict[int, tuple[Finding, ...]]()
            for cutoff in cutoffs[cutoffs < first + len(index)].tolist():
                if any(start < cutoff <= stop for start, stop in unsettled):
                    then = _judge(sizes[:, : cutoff - first], index[: max(cutoff - first, 0)], first, grid, excused)[0]
                    final = [(f.start, min(f.stop, cutoff)) for f in findings if f.start < cutoff]
                    earlier |= {} if final == [(f.start, f.stop) for f in then] else {cutoff: then}
        return cls(findings, earlier)

    @property
    def unsettled(self) -> list[int]:
        """The cutoffs at which the findings were not the final ones."""
        return list(self.earlier)

    def at(self, cutoff: int | None) -> tuple[Finding, ...]:
        """The findings that were known at a cutoff, by default the last. They may run on past it."""
        return self.findings if cutoff is None else self.earlier.get(cutoff, self.findings)


def _relative_sizes(loads: np.ndarray, slots: int) -> np.ndarray:
    """Each meter's readings over its level in its first weeks, so that every meter has the same say."""
    sizes = np.abs(loads).astype(np.float32)
    for row in sizes:
        levels = row_means(row[: len(row) // slots * slots].reshape(-1, slots))
        row /= median(np.append(levels[levels > 0][:OPENING_DAYS], np.nan))
    return sizes


def _fleet_index(sizes: np.ndarray) -> np.ndarray:
    """The meters' geometric mean, which follows their base loads. It is 0 where most of them read 0.

    Each meter's say is limited to a factor from the median, so that a few meters' faults cannot move it.
    """
    middle, is_known = median(sizes), ~np.isnan(sizes)
    offsets = np.log(np.clip(sizes / middle, 1 / _LARGEST_SAY, _LARGEST_SAY))
    index = np.where(middle > 0, middle * np.exp(np.nansum(offsets, axis=0) / is_known.sum(axis=0)), 0)
    return np.where(is_known.sum(axis=0) >= _FEWEST_METERS, index, np.nan).astype(float)


def _judge(
    sizes: np.ndarray, index: np.ndarray, first: int, grid: Grid, excused: frozenset[int]
) -> tuple[tuple[Finding, ...], list[tuple[int, int]]]:
    series = Screening(index, first, grid)
    find_level_shifts([series], [Rules(excused, is_fleet=True)])
    find_flat_lines(series, is_fleet=True)
    series.doubt(0, opening_end(series))
    agreed = (found for found in series.findings if found.is_gap and _is_unanimous(sizes, index, found, first, grid))
    return tuple(replace(found, is_fleet_wide=True) for found in agreed), series.unsettled


def _is_unanimous(sizes: np.ndarray, index: np.ndarray, found: Finding, first: int, grid: Grid) -> bool:
    """Whether nearly all meters show the fault on its first day, and a jump is the same at every hour of it."""
    start, slots = found.start - first, grid.slots
    during = np.arange(start, min(found.stop - first, start + slots))
    before = (during + slots * np.arange(-7, 0)[:, None]).clip(min=0) if start >= slots else during + 7 * slots
    before = before.reshape(-1, len(during)).clip(max=len(index) - 1)
    ratios = row_means(sizes[:, during]) / row_means(sizes[:, before.ravel()])
    ratios = ratios[np.isfinite(ratios)]
    if len(ratios) < _FEWEST_METERS:
        return False
    if found.kind == "flat line":
        is_stuck = np.fmax.reduce(sizes[:, during], axis=1) == np.fmin.reduce(sizes[:, during], axis=1)
        return bool(np.count_nonzero(is_stuck if found.value else ratios == 0) >= _AGREEMENT * len(ratios))
    # Weather and holidays change the shape of the day, and a unit does not.
    by_hour = np.log(index[during] / median(index[before]))
    quarters = [median(part) for part in np.array_split(by_hour, min(4, len(by_hour)))]
    is_even = np.nanmax(abs(quarters - np.log(found.factor))) < max(_UNEVENNESS * abs(np.log(found.factor)), 0.35)
    agreement = np.mean(np.log(ratios) / np.log(found.factor) > 0.5)
    return max(found.factor, 1 / found.factor) < _PLAIN_FACTOR and bool(is_even and agreement >= _AGREEMENT)
