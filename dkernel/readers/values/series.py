"""A table's readings as named series over its distinct instants."""

from collections.abc import Iterator
from dataclasses import replace
from typing import IO

import numpy as np
import pandas as pd

from dkernel.errors import InputError
from dkernel.readers import units
from dkernel.readers.containers.tables import Table
from dkernel.readers.context import Context
from dkernel.readers.layout.columns import Layout, find_layout
from dkernel.readers.layout.keys import read_keys
from dkernel.readers.layout.naming import name_series
from dkernel.readers.options import ReadOptions, instant
from dkernel.readers.time import doubts, steps, zones
from dkernel.readers.time.clocks import find_clock
from dkernel.readers.time.instants import read_instants
from dkernel.readers.time.issues import after_leads, read_issues
from dkernel.readers.values.checks import check_numbers, filled_columns
from dkernel.readers.values.codes import Codes
from dkernel.readers.values.judging import Judge, Verdict
from dkernel.readers.values.parts import Parts
from dkernel.readers.values.placing import Placement
from dkernel.readers.values.rows import Rows
from dkernel.wording import counted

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
        rows, timing = Rows(table, layout, spool, context.pool), layout.timing
        self._clock = clock = find_clock(table, timing, options, context.timezone)
        stamps = rows.times if timing.issued is None else [key[: len(timing.columns)] for key in rows.times]
        times = read_instants(stamps, rows.counts, table, timing, clock, options, context.learnt)
        if timing.lead is not None:
            times = after_leads(times, [key[-2] for key in rows.times], table.names[timing.lead])
        self._times = times
        own_zone = clock.zone if times.is_local and not clock.is_assumed else None
        self.timezone = table.zones.get(timing.date[0]) or own_zone
        self.ends, self.step, self.skipped, self.conflicts = times.ends, times.step, 0, 0
        self._is_load, self.is_estimate = options.is_load, table.source.is_estimate

        timed = ~np.isnan(times.wall)
        kept = filled_columns(table, layout, rows, times, options.is_load)
        keys = read_keys(table, layout, rows, timed, options, context)
        if options.is_load:
            verdict = Judge(table, layout, rows, times.earlier, keys, options, context).verdict(kept)
        else:
            verdict = Verdict(kept, False, np.zeros(rows.n_series, bool))
        check_numbers(table, layout, rows, times, options.is_load, verdict.kept)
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
        self.has_registers = bool(verdict.registers[named.index >= 0].any())
        # A register's reading closes the interval before it, unless the row says which interval it is for.
        looks_back = self.ends or self.step is not None or bool(verdict.registers[named.index >= 0].all())
        self.ends = self.ends or (self.has_registers and looks_back and self.step is None)
        self._gap = self.step or steps.usual_gap(self.seconds) or context.step or 0
        self._parts = Parts(named, verdict.registers, looks_back, context.learnt.last)

    def bands(self, keep: np.ndarray) -> Iterator[tuple[range, np.ndarray]]:
        """Consecutive series, and their values at ``seconds[keep]`` with NaN for none. Of repeats the last counts.

        Each band is written over the one before it.
        """
        seconds, codes = self.seconds[keep], Codes(self._is_load)
        bands, identical, example = self._placement.bands(len(seconds) * self._parts.count), 0, ""
        buffer = np.empty((self._parts.count, len(bands[0]) * len(seconds)))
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
            yield band, self._parts.loads(parts, band, self.names, seconds, self._gap)
        self.skipped += codes.removed
        self.notes += [*codes.notes(), *self._parts.notes()]
        if identical:
            self.notes.append(f"collapsed {counted(identical, 'identical repeat')}")
        if self.conflicts:
            self.notes.append(
                f"skipped {counted(self.conflicts, 'conflicting repeat')}, such as {example}: the last row counts"
            )

    def first_series(self) -> np.ndarray:
        """The loads of the first series at `seconds`, with NaN for none."""
        parts = np.empty((self._parts.count, 1, len(self.seconds)))
        for part, values in enumerate(parts):
            self._placement.fill(values[0], range(1), part, np.ones(len(self.seconds), bool))
        return self._parts.trial().loads(list(parts), range(1), self.names, self.seconds, self._gap)[0]

    def when(self, seconds: float) -> str:
        """An instant, for messages."""
        return pd.Timestamp(int(seconds), unit="s", tz=self._clock.zone).isoformat()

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
