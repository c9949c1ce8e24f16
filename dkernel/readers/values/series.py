"""A table's readings as named series over its distinct instants."""

from collections.abc import Iterator
from typing import IO

import numpy as np
import pandas as pd

from dkernel.errors import InputError
from dkernel.readers import units
from dkernel.readers.containers.tables import Table
from dkernel.readers.layout.columns import find_layout
from dkernel.readers.layout.naming import name_series
from dkernel.readers.options import ReadOptions
from dkernel.readers.time import zones
from dkernel.readers.time.instants import read_instants, stated_zone
from dkernel.readers.values.rows import Rows
from dkernel.readers.words import counted
from dkernel.timegrid import check_timezone

BAND_CELLS = 2**26
_BAND_SERIES = 256  # as many as the store keeps together
_MOST_CONFLICTS = 0.2  # of the values; more mean that the table was misunderstood


class Readings:
    """The series in a table.

    Parameters
    ----------
    table : Table
    options : ReadOptions
    store_zone : str or None
        The zone of local times, unless the options or the table give one.
    spool : file
        Where the rows wait until they are asked for.

    Attributes
    ----------
    names : list of str
    units : list of str or None
        The unit of each series, if the table states it.
    heading : str or None
        See `Names`.
    has_ids : bool
        Whether a column holds the ids.
    seconds, counts : ndarray
        The distinct stamps that have values, sorted, in seconds since 1970 UTC; and the values at each.
    ends : bool
        Whether the stamps are the ends of their intervals.
    step : int or None
        The length of an interval, if the table states it.
    timezone : str or None
        The zone that the table itself names.
    skipped, conflicts : int
        The values that had no usable time, and those that lost to a later row.
    notes : list of str
        What was understood and what was skipped, for the user.
    """

    def __init__(self, table: Table, options: ReadOptions, store_zone: str | None, spool: IO[bytes]) -> None:
        layout = find_layout(table, options)
        self._rows = rows = Rows(table, layout, spool)
        stated, is_certain = stated_zone(table, layout.timing)
        given = options.clock or (stated if is_certain else options.timezone) or stated
        self._zone = check_timezone(given or store_zone or "UTC")
        self._times = times = read_instants(rows.times, rows.counts, table, layout.timing, self._zone, options)
        self._is_zone_assumed = times.is_local and given is None
        self.timezone = table.zones.get(layout.timing.date[0]) or (given if times.is_local else None)
        self.ends, self.step, self.skipped, self.conflicts = times.ends, times.step, 0, 0

        timed = ~np.isnan(times.wall)
        self._check_numbers(table, timed)
        if not rows.counts[timed].any():
            raise InputError("It has no values. Check the export, or name the column with --value-column.")
        named = name_series(table, layout, rows, timed, options)
        self.names, self.heading, self._index = named.names, named.heading, named.index
        self.has_ids = layout.meter is not None
        self.notes = [*layout.describe(table), *table.notes, self._describe_times()]
        if not (times.is_local or store_zone or options.timezone or self.timezone):
            self.notes.append("the store keeps its calendar in UTC; --timezone gives a new store a local one")
        self._unify_units(named.units)
        self._skip_timeless(timed)
        self._place_repeated_hour()

    def bands(self, keep: np.ndarray) -> Iterator[tuple[range, np.ndarray]]:
        """Consecutive series, and their values at ``seconds[keep]`` with NaN for none. Of repeats the last counts.

        Each band is written over the one before it.
        """
        seconds = self.seconds[keep]
        height = self._band_height(len(seconds))
        buffer, identical, example = np.empty(min(height, len(self.names)) * len(seconds)), 0, ""
        for start in range(0, len(self.names), height):
            band = range(start, min(start + height, len(self.names)))
            values, placed = buffer[: len(band) * len(seconds)], 0
            values.fill(np.nan)
            for cells, given in self._cells(band, seconds):
                values[cells] = given
                placed += len(cells)
            if repeats := placed - (len(values) - np.count_nonzero(np.isnan(values))):
                lost = np.concatenate([cells[values[cells] != given] for cells, given in self._cells(band, seconds)])
                identical, self.conflicts = identical + int(repeats) - len(lost), self.conflicts + len(lost)
                if len(lost):
                    where = self._check_conflicts(
                        self.names[start + lost[0] // len(seconds)], seconds[lost % len(seconds)], placed
                    )
                    example = example or where
            yield band, values.reshape(len(band), -1)
        if identical:
            self.notes.append(f"collapsed {counted(identical, 'identical repeat')}")
        if self.conflicts:
            self.notes.append(
                f"skipped {counted(self.conflicts, 'conflicting repeat')}, such as {example}: the last row counts"
            )

    def first_series(self) -> np.ndarray:
        """The values of the first series at `seconds`, with NaN for none."""
        values = np.full(len(self.seconds), np.nan)
        for cells, given in self._cells(range(1), self.seconds):
            values[cells] = given
        return values

    def when(self, seconds: float) -> str:
        """An instant, for messages."""
        return pd.Timestamp(int(seconds), unit="s", tz=self._zone).isoformat()

    def _band_height(self, width: int) -> int:
        """Each band reads the chunks that have its series: small bands cost nothing if a file is sorted by meter."""
        most = max(BAND_CELLS // width, 1)
        if most <= _BAND_SERIES:
            return most
        bands = sum(len(np.unique(self._index[chunk.series] // _BAND_SERIES)) for chunk in self._rows.chunks)
        return _BAND_SERIES if bands <= 2 * len(self._rows.chunks) else most - most % _BAND_SERIES

    def _cells(self, band: range, seconds: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions in the band's flattened matrix, and their values, in the file's order."""
        outside = -(2**61)  # Stays negative whatever is added to it.
        inside = (self._index >= band.start) & (self._index < band.stop)
        starts = np.where(inside, (self._index - band.start) * len(seconds), outside)
        columns = _positions(seconds, np.where(self._times.later > self._times.earlier, np.nan, self._times.earlier))
        columns = np.where(columns < 0, outside, columns)

        def chunks() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
            for chunk in (chunk for chunk in self._rows.chunks if inside[chunk.series].any()):
                series, stamps, values = self._rows.read(chunk)
                cells = starts[chunk.series].take(series)
                cells += columns[chunk.stamps].take(stamps)
                yield cells, values, None if self._scales is None else self._scales[chunk.series][series]
            series, instants, values = self._repeated
            found = _positions(seconds, instants)
            yield (
                starts[series] + np.where(found < 0, outside, found),
                values,
                None if self._scales is None else self._scales[series],
            )

        for cells, values, scales in chunks():
            values = values if scales is None else values * scales
            valid = (cells >= 0) & ~np.isnan(values)
            yield (cells, values) if valid.all() else (cells[valid], values[valid])

    def _check_numbers(self, table: Table, timed: np.ndarray) -> None:
        if found := [(*cell, stamp) for stamp, cell in self._rows.unreadable.items() if timed[stamp]]:
            row, column, cell, stamp = min(found)
            raise InputError(
                f"{cell[:60]!r} in data row {row + 1:,} ({self._times.texts[stamp]}) of {table.title(column)!r} is "
                "not a finite number. Correct it or leave the cell empty"
                + (", or give --decimal." if "," in cell else ".")
            )

    def _describe_times(self) -> str:
        zone = f"read as {self._zone}" if self._times.is_local else "with their own offsets"
        zone += " (--timezone names another zone)" * self._is_zone_assumed
        parts = (f"times are interval {'ends' if self.ends else 'starts'}", self._times.note, zone)
        return ", ".join(filter(None, parts))

    def _unify_units(self, stated: list[str | None]) -> None:
        """Give each name the first unit among its rows, and find what scales the other rows to that."""
        self.units: list[str | None] = [None] * len(self.names)
        scales = np.ones(len(stated))
        for series, (name, unit) in enumerate(zip(self._index.tolist(), stated, strict=True)):
            if name >= 0 and unit and (first := self.units[name] or unit):
                self.units[name] = first
                if unit != first and (units.is_energy(unit) is None or units.is_energy(unit) != units.is_energy(first)):
                    raise InputError(f"{self.names[name]!r} changes from {first} to {unit}. Split the file there.")
                scales[series] = units.factor(unit, first, 1)
        self._scales = scales if (scales != 1).any() else None
        if self._scales is not None:
            self.notes.append("converted rows in other units to the first unit of their series")

    def _skip_timeless(self, timed: np.ndarray) -> None:
        rows, times = self._rows, self._times
        if count := int(rows.counts[~timed].sum()):
            example = times.texts[np.flatnonzero(~timed & (rows.counts > 0))[0]]
            self.notes.append(
                f"skipped {counted(count, 'value')} without a time, as in totals"
                + f": {example[:40]!r}" * bool(example)
            )
            self.skipped += count
        _, stamps, values = rows.where(stamps=timed & np.isnan(times.earlier) & (rows.counts > 0))
        if (real := np.nan_to_num(values) != 0).any():
            raise InputError(
                f"{times.texts[stamps[real.argmax()]]!r} has a value in the hour that the clocks of {self._zone} skip. "
                "If the times are ends of intervals, give --stamps end. If the file keeps one offset all year, give "
                "that zone to --clock, such as UTC or Etc/GMT-1."
            )
        if zeros := int(np.count_nonzero(values == 0)):
            self.notes.append(f"skipped {counted(zeros, 'zero')} in the hour that the clocks skip")
            self.skipped += zeros
        if empty := rows.cells - int(rows.counts.sum()):
            self.notes.append(f"passed over {counted(empty, 'cell')} without a value")

    def _place_repeated_hour(self) -> None:
        """Decide the instant of each row in a repeated hour, and then list the instants."""
        times, counts = self._times, self._rows.counts
        is_twofold = times.later > times.earlier
        series, stamps, values = self._rows.where(stamps=is_twofold)
        instants = times.earlier[stamps]
        if len(series):
            order = slice(None, None, 1 if times.direction >= 0.5 else -1)
            names, wall = self._index[series][order], times.wall[stamps][order]
            second = zones.is_second_pass(names, wall, values[order], self._zone, self.ends)[order]
            instants = np.where(second, times.later[stamps], instants)
            if not second.any():
                self.notes.append(
                    "the repeated autumn hour comes only once; if the file keeps one offset, give --clock"
                )
            elif 0.25 < times.direction < 0.75:
                self.notes.append("the rows are unsorted, so the two runs of the autumn hour follow the file's order")
        self._repeated = series, instants, values
        plain, given = ~is_twofold & ~np.isnan(times.earlier) & (counts > 0), ~np.isnan(values)
        seconds, inverse = np.unique(np.append(times.earlier[plain], instants[given]), return_inverse=True)
        if not len(seconds):
            raise InputError(f"It has no values at times that exist in {self._zone}. Check --timezone.")
        self.seconds = seconds.astype(np.int64)
        self.counts = np.bincount(inverse, np.append(counts[plain], np.ones(given.sum()))).astype(np.int64)

    def _check_conflicts(self, name: str, seconds: np.ndarray, values: int) -> str:
        """Refuse conflicts that a flag would explain, and otherwise describe the first."""
        example = f"{name!r} at {self.when(seconds[0])}"
        if len(seconds) > max(2, _MOST_CONFLICTS * values):
            raise InputError(
                f"{len(seconds):,} values conflict with another for the same meter and time, such as {example}. If "
                "the file holds several meters or channels, give --meter-column; else check --time-column."
            )
        if self._is_zone_assumed:
            wall = self._times.wall[np.isin(self._times.earlier, seconds) & (self._times.earlier == self._times.later)]
            if len(wall) and np.mean(zones.is_autumn_night(wall)) >= 0.5:
                raise InputError(
                    f"There are two values for {example}, a night on which clocks go back, so the times seem to be "
                    "local. Give their zone with --timezone."
                )
        return example


def _positions(seconds: np.ndarray, instants: np.ndarray) -> np.ndarray:
    """The index of each instant in the sorted `seconds`, or -1."""
    found = np.minimum(np.searchsorted(seconds, instants), len(seconds) - 1)
    return np.where(seconds[found] == instants, found, -1)
