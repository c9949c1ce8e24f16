"""A table's readings as named series over its distinct instants."""

from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np
import pandas as pd

from dkernel.errors import InputError, listing
from dkernel.readers import cells, units
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import WARNING, Context
from dkernel.readers.layout.columns import Layout, find_layout
from dkernel.readers.layout.keys import read_keys
from dkernel.readers.layout.naming import name_series
from dkernel.readers.options import ReadOptions, instant
from dkernel.readers.time import doubts, steps, zones
from dkernel.readers.time.clocks import find_clock
from dkernel.readers.time.instants import after_leads, read_instants, read_issues
from dkernel.readers.values import registers
from dkernel.readers.values.codes import Codes
from dkernel.readers.values.judging import Judge, Verdict
from dkernel.readers.values.placing import Placement
from dkernel.readers.values.rows import Rows
from dkernel.readers.words import counted

_MOST_CONFLICTS = 0.2  # of the values; more mean that the table was misunderstood


class Readings:
    """The series in a table.

    Parameters
    ----------
    table : Table
    options : ReadOptions
    context : Context
    spool : file
        Where the rows wait until they are asked for.

    Attributes
    ----------
    names, sites, heading
        See `Names`.
    places : dict
        The latitude and longitude of the sites that the table gives them for.
    units : list of str or None
        The unit of each series, if the table states it.
    has_ids : bool
        Whether a column holds the ids.
    seconds, issued, counts : ndarray
        See `Placement`. Without issue times, `seconds` are distinct and sorted.
    ends : bool
        Whether the stamps are the ends of their intervals.
    step : int or None
        The length of an interval, if the table states it.
    timezone : str or None
        The zone that the table itself names.
    has_registers, is_estimate : bool
        Whether some series are running totals, and whether the values stand in for readings that were not taken.
    skipped, conflicts : int
        The values that had no usable time or were codes, and those that lost to a later row.
    notes : list of str
        What was understood and what was skipped, for the user.
    """

    def __init__(self, table: Table, options: ReadOptions, context: Context, spool: IO[bytes]) -> None:
        options = replace(options, **table.source.prescribed)
        layout = find_layout(table, options, context)
        rows, timing = Rows(table, layout, spool), layout.timing
        self._clock = clock = find_clock(table, timing, options, context.timezone)
        stamps = rows.times if timing.issued is None else [key[: len(timing.columns)] for key in rows.times]
        times = read_instants(stamps, rows.counts, table, timing, clock, options, context.learnt)
        if timing.lead is not None:
            times = after_leads(times, [key[-2] for key in rows.times], table.names[timing.lead])
        self._times = times
        own_zone = clock.zone if times.is_local and not clock.is_assumed else None
        self.timezone = table.zones.get(timing.date[0]) or own_zone
        self.ends, self.step, self.skipped, self.conflicts = times.ends, times.step, 0, 0
        self._is_load, self._last, self.is_estimate = options.is_load, context.learnt.last, table.source.is_estimate

        timed = ~np.isnan(times.wall)
        kept = self._filled_columns(table, layout, rows, timed)
        keys = read_keys(table, layout, rows, timed, options, context)
        if options.is_load:
            verdict = Judge(table, layout, rows, times.earlier, keys.is_real, options, context).verdict(kept)
        else:
            verdict = Verdict(kept, False, np.zeros(rows.n_series, bool))
        self._check_numbers(table, layout, rows, timed, verdict.kept)
        self._named = named = name_series(table, layout, keys, verdict, options, context)
        rows.leave_out((named.index < 0) & np.repeat(keys.is_real | keys.is_other, len(layout.columns)))
        self.names, self.sites, self.heading = named.names, named.sites, named.heading
        self.places = {site: keys.places[site] for site in {*self.sites} if site in keys.places}
        if "" in keys.places and len({*self.sites}) == 1 and self.sites[0]:
            self.places = {self.sites[0]: keys.places[""]}
        self.has_ids = layout.meter is not None
        self.notes = [
            *layout.describe(table, verdict.kept),
            *table.notes,
            *doubts.describe_times(times, clock, options),
        ]
        if not (times.is_local or context.timezone or options.timezone or self.timezone):
            self.notes.append("the store keeps its calendar in UTC; --timezone gives a new store a local one")
        self._skip_timeless(rows, timed, options)

        issues = self._issues(table, layout, rows, options, context)
        self._placement = placed = Placement(rows, times, clock.zone, named, self._unify_units(named.units), issues)
        self.seconds, self.issued, self.counts = placed.seconds, placed.issued, placed.counts
        self.notes += placed.notes
        if not len(self.seconds):
            raise InputError(f"It has no values at times that exist in {clock.zone}. Check --timezone.")
        self._registers = np.zeros((named.parts.max() + 1, len(self.names)), bool)
        chosen = verdict.registers & (named.index >= 0)
        self._registers[named.parts[chosen], named.index[chosen]] = True
        self.has_registers = bool(chosen.any())
        # A register's reading closes the interval before it, unless the row says which interval it is for.
        self._looks_back = self.ends or self.step is not None or bool(verdict.registers[named.index >= 0].all())
        self.ends = self.ends or (self.has_registers and self._looks_back and self.step is None)

    def bands(self, keep: np.ndarray) -> Iterator[tuple[range, np.ndarray]]:
        """Consecutive series, and their values at ``seconds[keep]`` with NaN for none. Of repeats the last counts.

        Each band is written over the one before it.
        """
        seconds, codes, jumps = self.seconds[keep], Codes(self._is_load), 0
        bands, identical, example = self._placement.bands(len(seconds) * len(self._registers)), 0, ""
        buffer = np.empty((len(self._registers), len(bands[0]) * len(seconds)))
        for band in bands:
            parts = []
            for part, flat in enumerate(buffer[:, : len(band) * len(seconds)]):
                placed, same, lost = self._placement.fill(flat, band, part, keep)
                identical += same
                self.conflicts += len(lost)
                if len(lost):
                    name = self.names[band.start + lost[0] // len(seconds)]
                    where = self._check_conflicts(name, seconds[lost % len(seconds)], placed)
                    example = example or where
                parts.append(flat.reshape(len(band), -1))
                codes.remove(parts[-1])
            if self.has_registers:
                jumps += self._difference(parts, band, seconds)
            yield band, parts[0] if len(parts) == 1 else self._add_up(np.array(parts), band)
        self.skipped += codes.removed
        self.notes += codes.notes()
        if self.has_registers:
            count = counted(int(self._registers.any(axis=0).sum()), "meter")
            self.notes.append(
                f"took the differences of running totals, for {count} (--no-register reads them as loads)"
                + f", across {counted(jumps, 'reset')} or rollovers" * bool(jumps)
            )
        if identical:
            self.notes.append(f"collapsed {counted(identical, 'identical repeat')}")
        if self.conflicts:
            self.notes.append(
                f"skipped {counted(self.conflicts, 'conflicting repeat')}, such as {example}: the last row counts"
            )

    def first_series(self) -> np.ndarray:
        """The loads of the first series at `seconds`, with NaN for none."""
        parts = np.empty((len(self._registers), len(self.seconds)))
        for part, values in enumerate(parts):
            self._placement.fill(values, range(1), part, np.ones(len(self.seconds), bool))
        own = self._registers[:, 0]
        parts[own] = registers.differences(self.seconds, parts[own], steps.usual_gap(self.seconds) or 0)[0]
        return self._add_up(parts[:, None], range(1))[0]

    def when(self, seconds: float) -> str:
        """An instant, for messages."""
        return pd.Timestamp(int(seconds), unit="s", tz=self._clock.zone).isoformat()

    def _difference(self, parts: list[np.ndarray], band: range, seconds: np.ndarray) -> int:
        """Turn the running totals into loads, carrying on from the last readings of the file before."""
        step, jumps = self.step or steps.usual_gap(seconds) or 0, 0
        before = np.full((len(band), len(parts) + 1), np.nan)
        for row in np.flatnonzero(self._registers[:, band.start : band.stop].any(axis=0)).tolist():
            name, readings = self.names[band.start + row], np.array([part[row] for part in parts])
            last = np.array(self._last.get(name, []), float)
            if len(last) == len(parts) + 1 and last[0] == seconds[0] - step:
                before[row] = last
            if (
                len(known := np.flatnonzero(~np.isnan(readings).all(axis=0)))
                and not (last[:1] > seconds[known[-1]]).any()
            ):
                latest = readings[:, known[-1]].tolist()
                self._last[name] = [int(seconds[known[-1]]), *(value if value == value else None for value in latest)]
        for number, part in enumerate(parts):
            rows = self._registers[number, band.start : band.stop]
            totals = np.column_stack([before[rows, number + 1], part[rows]])
            gains, count = registers.differences(np.append(seconds[0] - step, seconds), totals, step)
            part[rows] = gains[:, 1:] if self._looks_back else np.roll(gains, -1, axis=1)[:, 1:]
            jumps += count
        return jumps

    def _add_up(self, parts: np.ndarray, band: range) -> np.ndarray:
        """A tariff that is not in force may be empty, but a register that was not read leaves the sum unknown."""
        gaps = np.isnan(parts)
        is_needed = np.asarray(self._registers[:, band.start : band.stop] & ~gaps.all(axis=2))
        return np.where(gaps.all(axis=0) | (gaps & is_needed[:, :, None]).any(axis=0), np.nan, np.nansum(parts, axis=0))

    def _filled_columns(self, table: Table, layout: Layout, rows: Rows, timed: np.ndarray) -> list[int]:
        """The positions of the columns that are not empty."""
        if not rows.counts[timed].any():
            self._check_numbers(table, layout, rows, timed, list(range(len(layout.columns))))
            raise InputError("It has no values. Check the export, or name the column with --value-column.")
        has_text = {column for stamp, column in rows.unreadable if timed[stamp] and self._is_load}
        filled = rows.filled.reshape(-1, len(layout.columns)).any(axis=0)
        return [position for position, column in enumerate(layout.columns) if filled[position] or column in has_text]

    def _check_numbers(self, table: Table, layout: Layout, rows: Rows, timed: np.ndarray, kept: list[int]) -> None:
        """Refuse text among loads. Weather has words for calm, a trace and a gap, which must not cost the rest."""
        read = {*layout.timing.slots, *(layout.values[position] for position in kept)}
        found = [
            (*cell, column, stamp)
            for (stamp, column), cell in rows.unreadable.items()
            if timed[stamp] and column in read
        ]
        refused = [one for one in found if self._is_load or cells.marks(one[1])]
        if refused:
            row, cell, column, stamp = min(refused)
            cure = "give --decimal" if cells.marks(cell) else f"if it stands for a gap give --missing {cell[:60]!r}"
            raise InputError(
                f"{cell[:60]!r} in data row {row + 1:,} ({self._times.texts[stamp]}) of {table.title(column)!r} is "
                f"not a finite number. Correct it, or {cure}."
            )
        if found:
            texts = list(dict.fromkeys(cell for _, cell, _, _ in sorted(found)))
            columns = sorted({column for _, _, column, _ in found})
            table.notes.append(
                f"{WARNING}took the text {listing(texts, 4)} in {table.titles(columns)} for gaps. "
                f"--missing {texts[0]!r} says that it is one"
            )

    def _issues(self, table: Table, layout: Layout, rows: Rows, options: ReadOptions, context: Context) -> np.ndarray:
        """The issue time of each stamp, or NaN."""
        if layout.timing.issued is None:
            zone = options.timezone or context.timezone or self._clock.zone
            return np.full(len(rows.counts), np.nan if options.issued is None else instant(options.issued, zone))
        dayfirst = context.learnt.dayfirst if options.dayfirst is None else options.dayfirst
        issues = read_issues([key[-1] for key in rows.times], table.title(layout.timing.issued), self._clock, dayfirst)
        return np.repeat(issues, len(layout.timing.slots) or 1)

    def _unify_units(self, stated: list[str | None]) -> np.ndarray | None:
        """Give each name the first unit among its rows, and return what scales the other rows to that."""
        self.units: list[str | None] = [None] * len(self.names)
        scales = np.ones(len(stated))
        for series, (name, unit) in enumerate(zip(self._named.index.tolist(), stated, strict=True)):
            if name >= 0 and unit and (first := self.units[name] or unit):
                self.units[name] = first
                if unit != first and (units.is_energy(unit) is None or units.is_energy(unit) != units.is_energy(first)):
                    raise InputError(f"{self.names[name]!r} changes from {first} to {unit}. Split the file there.")
                scales[series] = units.factor(unit, first, 1)
        if (scales == 1).all():
            return None
        self.notes.append("converted rows in other units to the first unit of their series")
        return scales

    def _skip_timeless(self, rows: Rows, timed: np.ndarray, options: ReadOptions) -> None:
        if count := int(rows.counts[~timed].sum()):
            example = self._times.texts[np.flatnonzero(~timed & (rows.counts > 0))[0]]
            self.notes.append(
                f"skipped {counted(count, 'value')} without a time, as in totals"
                + f": {example[:40]!r}" * bool(example)
            )
        filler, notes = doubts.skip_missing_hour(rows, self._times, self._clock.zone, options)
        self.skipped += count + filler
        self.notes += notes
        if empty := rows.cells - int(rows.counts.sum()):
            self.notes.append(f"passed over {counted(empty, 'cell')} without a value")

    def _check_conflicts(self, name: str, seconds: np.ndarray, values: int) -> str:
        """Refuse conflicts that a flag would explain, and otherwise describe the first."""
        example, times = f"{name!r} at {self.when(seconds[0])}", self._times
        if len(seconds) > max(2, _MOST_CONFLICTS * values):
            if not self._is_load:
                cure = "several stations, give --site-column; if several forecasts, --issued-column"
            elif self.has_ids:
                cure = "several channels of a meter, give --channel-column"
            else:
                cure = "several meters, give --meter-column"
            raise InputError(
                f"{len(seconds):,} values conflict with another for the same series and time, such as {example}. If "
                f"the file holds {cure}; if the time of day is in another column, give --time-column for each."
            )
        if times.is_local and self._clock.is_assumed:
            wall = times.wall[np.isin(times.earlier, seconds) & (times.earlier == times.later)]
            if len(wall) and np.mean(zones.is_autumn_night(wall)) >= 0.5:
                raise InputError(
                    f"There are two values for {example}, a night on which clocks go back, so the times seem to be "
                    "local. Give their zone with --timezone."
                )
        return example
