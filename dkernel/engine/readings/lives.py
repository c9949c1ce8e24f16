"""Meters' lives as the job states them: ends, successors, export channels, and the periods to exclude or accept."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from dkernel.errors import InputError, suggest
from dkernel.forecasting.screening.findings import blanked
from dkernel.job.data import Data, Period
from dkernel.store.reader import Store
from dkernel.store.tiles import LoadSlice
from dkernel.timegrid import Grid

_NEM12_EXPORT = re.compile(r"([A-Z0-9]+):B[A-Z0-9]")
_NMI = re.compile(r"(?=(.*\d){3}).{10,11}")
_ALWAYS = 2**40  # ticks, either way


class Spell(NamedTuple):
    """A span of ticks of some rows of the store; None stands for all."""

    rows: frozenset[int] | None
    start: int
    stop: int


@dataclass(frozen=True)
class Lives:
    """The job's statements, by row of the store.

    Attributes
    ----------
    ends : dict
        The tick from which a meter is retired. One that has a successor always is.
    predecessors : dict
        The meters whose history a meter inherits, latest first: by row, their loads.
    omitted : frozenset of int
        The meters that are excluded altogether.
    excluded, accepted : tuple of Spell
        The readings that never count, and those that screening lets through.
    """

    ends: dict[int, int] = field(default_factory=dict)
    predecessors: dict[int, dict[int, LoadSlice]] = field(default_factory=dict)
    omitted: frozenset[int] = frozenset()
    excluded: tuple[Spell, ...] = ()
    accepted: tuple[Spell, ...] = ()

    @classmethod
    def of(cls, data: Data, store: Store) -> Self:
        """Check the keys of ``[data]`` against the store."""
        rows_of(store, data.ends, "ends")
        successors = dict(
            zip(
                *(rows_of(store, ids, "successors") for ids in (data.successors, data.successors.values())), strict=True
            )
        )
        chains = defaultdict[int, list[tuple[int, int]]](list)
        for old in successors:
            new, distance = successors[old], 1
            while new in successors:
                new, distance = successors[new], distance + 1
                if distance > len(successors):
                    raise InputError(
                        f"data.successors leads from {store.meters[old]!r} round in a circle. Give old = new."
                    )
            chains[new].append((distance, old))
        loads = store.meter_slices(successors) if successors else {}
        predecessors = {new: {old: loads[old] for _, old in sorted(chain)} for new, chain in chains.items()}
        excluded, omitted = (
            _spells(store, data.exclude, "exclude"),
            frozenset(rows_of(store, _omitted(data), "exclude")),
        )
        if omitted and len(omitted) == len(store.meters):
            raise InputError("data.exclude names every meter of the store. Take some off it, or give them a period.")
        return cls(ends_of(data, store), predecessors, omitted, excluded, _spells(store, data.accept, "accept"))

    def read(self, loads: LoadSlice, first: int, stop: int) -> np.ndarray:
        """The stored readings at ticks ``first:stop``, with any inherited ones, and none after a meter's end."""
        values = loads.read(first, stop)
        for row, load in zip(loads.rows, values, strict=True):
            for old, earlier in self.predecessors.get(row, {}).items():
                inherited = blanked(earlier.read(first, stop)[0], first, spans_for(self.excluded, old))
                np.copyto(load, inherited, where=np.isnan(load))
            if row in self.ends:
                load[max(self.ends[row] - first, 0) :] = np.nan
        return values

    def counted(
        self, loads: LoadSlice, first: int, stop: int, rejected: Mapping[int, list[tuple[int, int]]]
    ) -> np.ndarray:
        """What `read` gives, without the excluded periods and each row's `rejected` spans of ticks."""
        values = self.read(loads, first, stop)
        for row, load in zip(loads.rows, values, strict=True):
            if spans := [*spans_for(self.excluded, row), *rejected.get(row, ())]:
                load[:] = blanked(load, first, spans)
        return values


def ends_of(data: Data, store: Store) -> dict[int, int]:
    """See `Lives.ends`. Ids that the store lacks are passed over, since a night's files may be about to bring them."""
    ends = {meter: store.grid.tick(when or "", "data.ends") for meter, when in data.ends.items()}
    ends |= dict.fromkeys([*data.successors, *_omitted(data)], -_ALWAYS)
    return {store.rows[meter]: tick for meter, tick in ends.items() if meter in store.rows}


def _omitted(data: Data) -> list[str]:
    return [meter for period in data.exclude if not (period.start or period.end) for meter in period.meters]


def _spells(store: Store, periods: Iterable[Period], key: str) -> tuple[Spell, ...]:
    return tuple(
        Spell(frozenset(rows_of(store, period.meters, key)) or None, *ticks_of(period, store.grid, key))
        for period in periods
        if period.meters or not period.covariates
    )


def spans_for(spells: Iterable[Spell], row: int) -> list[tuple[int, int]]:
    """The spans of ticks of those spells that hold for one meter."""
    return [(start, stop) for rows, start, stop in spells if rows is None or row in rows]


def ticks_of(period: Period, grid: Grid, key: str) -> tuple[int, int]:
    """The start and the stop of an entry of ``data.exclude`` or ``data.accept``."""
    start = grid.tick(period.start, f"data.{key}: start") if period.start else -_ALWAYS
    stop = grid.tick(period.end, f"data.{key}: end") if period.end else _ALWAYS
    if stop <= start:
        raise InputError(f"data.{key}: the period from {period.start} to {period.end} is empty. Give a later end.")
    return start, stop


def rows_of(store: Store, meters: Iterable[str], key: str) -> list[int]:
    """The rows of the meters that a key of ``[data]`` names."""
    for meter in (meters := list(meters)):
        if meter not in store.rows:
            raise InputError(f"data.{key}: the store has no meter {meter!r}. {suggest(meter, store.meters)}")
    return [store.rows[meter] for meter in meters]


def group_signs(data: Data, store: Store, lives: Lives) -> np.ndarray:
    """How each meter counts in its groups: 1, or −1 for a channel of energy sent to the grid."""
    signs = np.ones(len(store.meters))
    for row, meter in enumerate(store.meters):
        if (match := _NEM12_EXPORT.fullmatch(meter)) and (_NMI.fullmatch(match[1]) or f"{match[1]}:E1" in store.rows):
            signs[row] = -1
    signs[rows_of(store, data.exports, "exports")] = -1
    for new, earlier in lives.predecessors.items():
        signs[new] = signs[[new, *earlier]].min()
    return signs
