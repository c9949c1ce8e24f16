"""Staging a file's loads for a store: on its grid, at its step, in its unit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from dkernel.errors import InputError
from dkernel.readers import limits, units
from dkernel.readers.context import WARNING
from dkernel.readers.options import ReadOptions
from dkernel.readers.time import steps
from dkernel.readers.values.series import Readings
from dkernel.store.staging import Staged
from dkernel.store.tiles import tile_width
from dkernel.timegrid import DAY, HOUR, Grid, Span
from dkernel.wording import counted
from dkernel.workflows.ingest.facts import Facts
from dkernel.workflows.ingest.summary import FirstRows, describe_span

_SHORTEST_STEP = 300
_MOST_OFF_GRID = 0.2  # of the values; more mean that the grid is wrong
_TILE_CELLS = 2**22


def stage_loads(facts: Facts, readings: Readings, options: ReadOptions) -> tuple[Staged, pd.DataFrame]:
    """Stage the readings, and add to their notes what was done to them. Also returns the first rows."""
    writer, manifest = facts.writer, facts.writer.manifest
    _check_span(readings, facts)
    seen, is_steady = steps.own_step(readings.seconds, readings.counts)
    if readings.step and not (is_steady and seen and seen < readings.step):
        seen, is_steady = readings.step, True
    if manifest.grid is None:
        writer.set_grid(_new_grid(readings, options.step or seen, seen, manifest.timezone or "UTC"))
    grid = writer.grid
    step = _file_step(readings, seen, is_steady, grid, options)
    stated = [unit or options.unit for unit in readings.units]
    manifest.unit = manifest.unit or options.unit or next(filter(None, stated), None)
    factors = [units.factor(unit, manifest.unit, grid.step) for unit in stated]
    above, below = np.array([factor.as_integer_ratio() for factor in factors], float).T[:, :, None]
    if converted := sorted({str(unit) for unit, factor in zip(stated, factors, strict=True) if factor != 1}):
        readings.notes.append(f"converted {' and '.join(converted)} to the store's {manifest.unit}")
    parts = grid.step // step
    sums = _summed([unit or manifest.unit for unit in stated], step, grid, readings.notes) if parts > 1 else None

    ticks, keep = _on_grid(readings, step, grid)
    staged, incomplete = writer.stage(len(readings.names)), 0
    first_rows, is_first_lost = FirstRows("meter", grid.timezone), readings.has_registers
    for band, values in readings.bands(keep):
        is_first_lost = is_first_lost and bool(np.isnan(values[:, 0]).all())
        for part, period, tile in _tiles(band, values, ticks, tile_width(grid) * parts):
            if sums is not None:
                tile, lost = steps.coarsen(tile, parts, sums[part], readings.ends)
                incomplete += lost
            elif options.step is None and (found := steps.coarser_stretch(tile, step)):
                row, column, longer = found
                raise InputError(
                    f"Its step changes: {readings.names[part.start + row]!r} has a reading every {Span(longer)} from "
                    f"{grid.time(period * tile.shape[1] + column).isoformat()}, and otherwise it is {Span(step)}. To "
                    f"convert all, give --step {Span(longer)} and a store of that step; if those are gaps, "
                    f"--step {Span(step)}."
                )
            tile = tile * above[part] / below[part] if converted else tile
            staged.add(part.start, period, tile)
            for name, own in zip(readings.names[:3] * (part.start == 0), tile, strict=False):
                first_rows.add(name, grid.seconds(period * len(own) + np.arange(len(own))), own)
    # A register's lone reading gives no load, but the next file needs it.
    if not (staged.count or (readings.has_registers and facts.were_stored(tuple(readings.names)))):
        if readings.has_registers:
            raise InputError("It has a running total, but no two readings in a row. Give a longer stretch.")
        if readings.skipped:
            raise InputError("It has only codes for missing values. Check the export.")
        raise InputError(f"None of its readings fill a whole {Span(grid.step)} interval. Give a longer stretch.")
    if incomplete:
        readings.notes.append(
            f"skipped {counted(incomplete, 'value')} in {Span(grid.step)} intervals that lack some of their parts"
        )
        readings.skipped += incomplete
    if not (readings.ends or readings.step or options.stamps or readings.has_registers):
        own = Grid(step, grid.timezone, grid.phase)
        _doubt_stamps(readings, own, int(ticks[0]), int(ticks[-1]), facts, parts)
    first, last = grid.seconds(ticks[[min(is_first_lost, len(ticks) - 1), -1]] // parts)
    readings.notes.append(
        describe_span(readings.names, staged.count, grid.step, first, last, grid.timezone, manifest.unit)
    )
    return staged, first_rows.table()


def _doubt_stamps(readings: Readings, grid: Grid, first: int, last: int, facts: Facts, parts: int) -> None:
    """Warn of loads that start one step after midnight, unless they carry on from the store's."""
    start, end = grid.wall(np.array([first, last])) % DAY
    if start == grid.step and last - first >= grid.slots - 1 and (end == 0 or not facts.stops_at(first, parts)):
        readings.notes.append(
            f"{WARNING}its first day starts one step after midnight, as where times are the ends of their intervals. "
            "If they are, give --stamps end; if not, --stamps start"
        )


def _check_span(readings: Readings, facts: Facts) -> None:
    if span := facts.overlong_span(*readings.seconds[[0, -1]].tolist()):
        first, last = span
        raise InputError(
            f"With it the store would run from {readings.when(first)} to {readings.when(last)}, past the limit of "
            f"{limits.SPAN_YEARS} years. Correct or remove the stray time."
        )


def _new_grid(readings: Readings, step: int | None, seen: int | None, timezone: str) -> Grid:
    if step is None:
        raise InputError("One time stamp does not show the step. Give it with --step, such as --step 30min.")
    gaps = np.diff(readings.seconds)
    if seen and len(gaps) > 8 and np.mean((gaps % seen == 0) | (gaps % _SHORTEST_STEP == 0)) < 0.5:
        raise InputError("Its times keep no steady step. Average its loads over regular intervals first.")
    if not _SHORTEST_STEP <= step <= HOUR or DAY % step:
        cure = "Give --step 15min, say, to convert it"
        if step > _SHORTEST_STEP:
            cure = "If it only has gaps, give its true --step; if it is weather or a price, --as covariates"
            cure += "; if the time of day is in another column, --time-column for each" * (step == DAY)
        raise InputError(
            f"Its step is {Span(step)}, and a store's must divide a day and lie between 5min and 1h. {cure}."
        )
    if seen and seen < step and step % seen == 0:  # Joined intervals start on the local hour.
        offset = pd.Timestamp(readings.seconds[0], unit="s", tz=timezone).utcoffset().total_seconds()
        return Grid(step, timezone, -int(offset) % step)
    return Grid(step, timezone, int(np.bincount(readings.seconds % step, readings.counts).argmax()))


def _file_step(readings: Readings, seen: int | None, is_steady: bool, grid: Grid, options: ReadOptions) -> int:
    """The step to read the file at: the store's, or one that divides it."""
    if options.step not in (None, grid.step):
        seen, is_steady = options.step, True
    elif seen and not is_steady and seen < grid.step:  # A few rows may be finer readings, or one may be a stray.
        is_steady = bool(len(readings.seconds) > 2 and (np.diff(readings.seconds) == seen).all())
    if not is_steady and seen != grid.step and not options.step:  # such as scattered corrections
        readings.notes.append(f"it shows no step of its own, so each value is taken to cover {Span(grid.step)}")
    if not seen or not is_steady or seen == grid.step:
        return grid.step
    if grid.step % seen == 0:
        return seen
    if options.step == grid.step and seen % grid.step == 0 and not readings.step:
        readings.notes.append(f"its readings are {Span(seen)} apart; as --step says, each covers {Span(grid.step)}")
        return grid.step
    raise InputError(
        f"Its step is {Span(seen)} but the store's is {Span(grid.step)}, and readings cannot be split. If it holds "
        f"weather or prices, give --as covariates; if it only has gaps, give --step {Span(grid.step)}. Otherwise "
        "use another store."
    )


def _summed(stated: list[str | None], step: int, grid: Grid, notes: list[str]) -> np.ndarray:
    """For each series, whether its readings add up over time."""
    kinds = [units.is_energy(unit) for unit in stated]
    if None in kinds:
        raise InputError(
            f"Its step is {Span(step)} but the store's is {Span(grid.step)}. Energy is summed and power is averaged, "
            "so say which it is with --unit, such as kWh or kW."
        )
    how = " and ".join(word for kind, word in ((True, "summed"), (False, "averaged")) if kind in kinds)
    notes.append(f"{how} {Span(step)} readings into the store's {Span(grid.step)} intervals")
    return np.array(kinds)


def _on_grid(readings: Readings, step: int, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The ticks, at the file's step, of the stamps that are on the grid, and which stamps those are."""
    ticks, rest = np.divmod(readings.seconds - step * readings.ends - grid.phase, step)
    # A logger's many samples need not start on the minute.
    keep = rest == (np.bincount(rest).argmax() if step < _SHORTEST_STEP else 0)
    if stray := int(readings.counts[~keep].sum()):
        example = readings.when(readings.seconds[keep.argmin()])
        if not keep.any() or stray > max(2, _MOST_OFF_GRID * readings.counts.sum()):
            raise InputError(
                f"{stray:,} values, such as that at {example}, are off the {Span(grid.step)} grid. If its clock is "
                "not the store's, give --clock; otherwise round the times, or average them over intervals."
            )
        readings.notes.append(f"skipped {counted(stray, 'value')} off the {Span(step)} grid, such as that at {example}")
        readings.skipped += stray
    return ticks[keep], keep


def _tiles(band: range, values: np.ndarray, ticks: np.ndarray, width: int) -> Iterator[tuple[slice, int, np.ndarray]]:
    """Some series, a period of `width` ticks, and their values over all of it."""
    height = min(256, max(_TILE_CELLS // width, 1))
    periods, starts = np.unique(ticks // width, return_index=True)
    for top in range(0, len(band), height):
        rows = values[top : top + height]
        for period, start, stop in zip(periods.tolist(), starts, [*starts[1:], len(ticks)], strict=True):
            tile = rows[:, start:stop]
            if stop - start < width:
                tile = np.full((len(rows), width), np.nan)
                tile[:, ticks[start:stop] % width] = rows[:, start:stop]
            yield slice(band.start + top, band.start + top + len(rows)), period, tile
