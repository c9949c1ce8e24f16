"""Jumps in a series' level: a wrong unit, which is never believed, and other shifts, which are after three days."""

from collections.abc import Sequence

import numpy as np

from dkernel.forecasting.screening.findings import Rules, Screening, runs
from dkernel.forecasting.screening.reference import (
    FEWEST_DAYS,
    OPENING_DAYS,
    median,
    reference_days,
    row_means,
)
from dkernel.forecasting.screening.sides import block_sides, is_lopsided, next_suspect

PROBATION_DAYS = 3
"""A new level is believed once it has lasted longer than this."""

EXCUSED_FACTOR = 3.0
"""A holiday or extreme weather explains a change by up to this factor."""

FAMILIAR_DAYS = 112
"""A level that a series has had within this many days is no news, as when a home's occupants return."""

_REFERENCE_DAYS, _FLEET_REFERENCE_DAYS = 28, 7
_MOST_BLOCKS = 8
_SMALLEST_FACTOR, _DEVIATIONS, _FLEET_DEVIATIONS = 1.7, 5.0, 3.0
_WILD_FACTOR, _WILD_DAYS = 8.0, 28  # Such a level is rejected after all if it ends within these days.
_FAR_FACTOR, _UNIT_FACTOR = 50.0, 400.0
_OUTLASTED = 0.8  # With this share of the days, a later unit is taken for the right one.
_RETURN_HOURS = 9
_FEWEST_VALUES = 6


def find_level_shifts(batch: Sequence[Screening], rules: Sequence[Rules]) -> None:
    """Judge each stretch in which a load, in blocks of about three hours, lies outside its recent range all day.

    The series of `batch` cover the same ticks, and each has its `rules`.
    """
    if not len(batch[0].values):
        return
    tables, is_fleet = list(map(_blocks, batch, rules)), rules[0].is_fleet
    days = _FLEET_REFERENCE_DAYS if is_fleet else _REFERENCE_DAYS
    first_sides = block_sides(np.stack(tables, axis=1), days, is_fleet)
    for index in np.flatnonzero(is_lopsided(first_sides, tables[0].shape[1]).any(axis=1)).tolist():
        series, blocks, sides, position = batch[index], tables[index], first_sides[index], 0
        count = blocks.shape[1]
        while len(suspect := next_suspect(sides, position // (series.slots // count), count)):
            reference = reference_days(np.flatnonzero((blocks > 0).any(axis=1)), suspect[0] // count, days)
            position, has_blanked = _judge(series, blocks, suspect, reference, rules[index])
            if has_blanked:
                sides = block_sides(blocks[:, None], days, is_fleet)[0]


def comes_to_life(series: Screening, start: int, stop: int) -> bool:
    """Whether an idle meter, which shows a few steps of its resolution, begins to vary. A new unit would add none."""
    before = series.values[max(start - _REFERENCE_DAYS * series.slots, 0) : start]
    count = len(np.unique(before[~np.isnan(before)]))
    return 0 < count < _FEWEST_VALUES and len(np.unique(series.values[start:stop])) > _FEWEST_VALUES * count


def _blocks(series: Screening, rules: Rules) -> np.ndarray:
    """The mean size by day and block, with NaN for zero, once any first days in another unit have been rejected."""
    count = max(count for count in range(1, _MOST_BLOCKS + 1) if series.slots % count == 0)
    width = series.slots // count
    blocks = row_means(series.sizes.reshape(-1, width))
    blocks[blocks == 0] = blocks[series.end // width :] = np.nan
    blocks = blocks.reshape(-1, count)
    levels = np.append(row_means(blocks), rules.trained_level)
    if np.fmax.reduce(levels) >= _UNIT_FACTOR * np.fmin.reduce(levels):
        _reject_foreign_opening(series, blocks, rules.trained_level)
        _reject_early_unit_jump(series, blocks)
    return blocks


def _reject_foreign_opening(series: Screening, blocks: np.ndarray, trained_level: float) -> None:
    """Reject the first days if they are in another unit than the model's, or than a far longer stretch after them."""
    levels = row_means(blocks)
    live = np.flatnonzero(levels > 0)
    if len(live) < FEWEST_DAYS:
        return
    opening, trusted = float(median(levels[live[:7]])), trained_level
    is_like = abs(np.log(levels[live] / opening)) < np.log(_FAR_FACTOR)
    if not trusted > 0:
        # A series that began before its window may have its window open on an old fault, however long.
        if is_like.mean() > 1 - _OUTLASTED or (is_like.sum() >= OPENING_DAYS and live[0] > 1):
            return
        trusted = float(median(levels[live[~is_like]]))
        series.doubt(0, series.end)
    if not _is_unit(opening / trusted):
        return
    stop = (live[~is_like][0] + 1) * series.slots if not is_like.all() else series.end
    if _is_lively(series.values[live[0] * series.slots : (live[2] + 1) * series.slots]):
        series.doubt(0, stop + series.slots)
        scores = _scores(series.values[:stop], trusted, opening / trusted)
        stop = int(np.cumsum(scores).argmax()) + 1
        if scores[:stop].sum() > 0:
            series.report("unit jump", 0, stop, opening / trusted)
            blocks.flat[: -(-stop * blocks.shape[1] // series.slots)] = np.nan


def _reject_early_unit_jump(series: Screening, blocks: np.ndarray) -> None:
    """Reject days in another unit than the first ones, where they are so many that they would be the reference."""
    levels = row_means(blocks)
    live = np.flatnonzero(levels > 0)
    factors = levels / median(levels[live[:FEWEST_DAYS]])
    is_foreign = (factors >= _UNIT_FACTOR) | (factors <= 1 / _UNIT_FACTOR)
    if len(live) < FEWEST_DAYS or is_foreign[live[:OPENING_DAYS]].mean() < 0.5 or is_foreign[live].mean() > _OUTLASTED:
        return
    series.doubt(0, series.end)
    for first, last in zip(*runs(is_foreign), strict=True):
        start, stop = first * series.slots, last * series.slots
        if _is_lively(series.values[:start]) and _is_lively(series.values[start:stop]):
            series.report("unit jump", start, stop, float(median(factors[first:last])))
            blocks[first:last] = np.nan


def _judge(
    series: Screening, blocks: np.ndarray, suspect: np.ndarray, reference: np.ndarray, rules: Rules
) -> tuple[int, bool]:
    """Settle the stretch of the blocks `suspect`. Returns the position to go on from, and whether `blocks` changed."""
    slots, count = series.slots, blocks.shape[1]
    width, expected = slots // count, median(blocks[reference])
    ratios = (blocks / expected).ravel()
    seen, resume = float(median(ratios[suspect])), (suspect[-1] + 1) * width
    start, stop = _extent(series, np.repeat(expected, width), seen, suspect[0] * width, resume)
    factor = float(median(ratios[start // width : min(max(stop, resume), start + 7 * slots) // width]))
    if rules.is_fleet and factor > 0:  # A few hours may have raised the suspicion, and they give only a rough factor.
        start, stop = _extent(series, np.repeat(expected, width), factor, suspect[0] * width, resume)
    series.doubt(start - width, min(max(stop, resume), start + _WILD_DAYS * slots) + slots)
    series.doubt(stop - slots, stop + 2 * slots)
    values, size = series.values[start:stop], max(factor, 1 / factor)
    if stop <= start or size < _SMALLEST_FACTOR:
        return resume, False
    levels = np.log(row_means(blocks))
    spread = 1.4826 * median(abs(levels[reference] - median(levels[reference])))
    if np.log(size) < min((_FLEET_DEVIATIONS if rules.is_fleet else _DEVIATIONS) * spread, np.log(_WILD_FACTOR)):
        return resume, False
    if (rules.is_spiky and not _is_unit(factor)) or not _is_rescaled(series, start, stop, reference, factor):
        return resume, False
    days = range((series.first + start) // slots, (series.first + resume - 1) // slots + 1)
    if size <= EXCUSED_FACTOR and not rules.excused.isdisjoint(days):
        return resume, False
    earlier = levels[: start // slots]
    level = np.log(row_means(series.sizes[None, start : min(stop, start + slots)]))
    distances = abs(earlier[~np.isnan(earlier)][-FAMILIAR_DAYS:] - level)
    if size > EXCUSED_FACTOR and np.count_nonzero(distances < np.log(1.5)) >= 7 and start // slots > reference[-1]:
        return resume, False

    is_over = np.count_nonzero(~np.isnan(series.values[stop:])) > slots
    is_flat = np.nanmin(values) == np.nanmax(values) or (factor < 1 / _WILD_FACTOR and not _is_lively(values))
    if is_flat:
        pass  # `find_flat_lines` judges it.
    elif rules.is_fleet or ((factor >= _FAR_FACTOR or _is_unit(factor)) and not comes_to_life(series, start, stop)):
        series.report("unit jump", start, stop, factor)
    elif stop - start <= PROBATION_DAYS * slots or (
        is_over and factor >= _WILD_FACTOR and stop - start <= _WILD_DAYS * slots
    ):
        series.report("level shift", start, stop, factor)
    else:
        series.report("level shift", start, min(stop, start + (PROBATION_DAYS + 1) * slots), factor, is_gap=False)
        return max(start + PROBATION_DAYS * slots, resume), False
    blocks.flat[start // width : -(-stop // width)] = np.nan
    return max(stop, resume), True


def _is_rescaled(series: Screening, start: int, stop: int, reference: np.ndarray, factor: float) -> bool:
    """Whether base load and peak have both moved, as under a wrong multiplier. People and weather move mainly one."""
    usual, own = series.sizes.reshape(-1, series.slots)[reference], series.sizes[start:stop][: 3 * series.slots]
    ranked, peaks = [np.sort(values[values > 0]) for values in (own, usual)], np.fmax.reduce(usual, axis=1)
    base, peak = ranked[0][len(ranked[0]) // 10] / ranked[1][len(ranked[1]) // 10], ranked[0][-1] / median(peaks)
    if min(np.log([base, peak]) / np.log(factor)) < (0.8 if 1 / _FAR_FACTOR < factor < 1 / 3 else 0.6) or (
        factor > 1 and ranked[0][-1] < np.sort(peaks)[-2]
    ):
        return False
    if _FAR_FACTOR <= factor < _UNIT_FACTOR and ranked[0][0] < ranked[0][-1]:
        # An idle site that comes to life keeps some of its base load.
        return bool(factor / 4 < base < factor * 4 or min(base, peak) >= _FAR_FACTOR / 2)
    if max(factor, 1 / factor) > EXCUSED_FACTOR:
        return True
    # A cold snap may double a region's load too, but it takes hours to.
    hours, expected = series.steps(3), median(usual)
    sides = (np.arange(max(start - hours, 0), start), np.arange(start, min(start + hours, series.end)))
    before, after = (
        np.nansum(series.sizes[at]) / np.nansum(expected[at % series.slots] + 0 * series.sizes[at]) for at in sides
    )
    return not np.log(after / before) / np.log(factor) < 0.5


def _extent(series: Screening, expected: np.ndarray, factor: float, first: int, seen: int) -> tuple[int, int]:
    """The change points around the positions ``first:seen``, by a CUSUM of the evidence for the new level."""
    low = max(first - series.slots // 4, 0)
    for high in (min(seen + 7 * series.slots, series.end), series.end):  # Most are over within a week.
        scores = _scores(series.values[low:high], expected[np.arange(low, high) % series.slots], factor)
        totals = np.append(0, np.cumsum(scores))
        start = int(totals[: seen - low].argmin())
        rise = totals[start:]
        fallen = np.maximum.accumulate(rise) - rise > series.steps(_RETURN_HOURS)
        if fallen.any() or high == series.end:
            break
    return low + start, low + start + int(rise[: fallen.argmax() if fallen.any() else None].argmax())


def _scores(values: np.ndarray, expected: np.ndarray | float, factor: float) -> np.ndarray:
    """1 for a reading at `factor` times the expected level, −1 for one at that level, and 0 for zeros and gaps."""
    scores = 2 * np.log(np.abs(values) / expected) / np.log(factor) - 1
    scores[(values == 0) | np.isnan(scores)] = 0
    return scores.clip(-1, 1)


def _is_unit(factor: float) -> bool:
    """Whether a level is some power of a thousand off. A meter in standby may fall a hundredfold."""
    return max(factor, 1 / factor) >= _UNIT_FACTOR


def _is_lively(values: np.ndarray) -> bool:
    """Whether readings move as a load does, and are not a constant or a dead sensor's noise."""
    known = values[~np.isnan(values)]
    if len(np.unique(known)) < _FEWEST_VALUES:
        return False
    centred = (known - known.mean()) / np.ptp(known)
    low, middle, high = np.quantile(known, [0, 0.5, 1])
    has_base_or_peaks = low >= 0 and middle > 0 and (low > 0.2 * middle or high > 6 * middle)
    return bool(has_base_or_peaks or centred[1:] @ centred[:-1] > 0.3 * centred @ centred)
