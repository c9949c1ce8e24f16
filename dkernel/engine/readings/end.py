"""The end of a fleet's readings, which is every command's default origin."""

import time
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from dkernel.forecasting.fallback import RECENT_DAYS
from dkernel.store.manifest import CHUNK_METERS, TILE_METERS
from dkernel.store.reader import Store
from dkernel.store.tiles import LoadSlice, tile_width
from dkernel.timegrid import DAY

_MOST_BLOCKS, _MOST_PERIODS, _CHUNKS_IN_A_SAMPLE = 8, 6, 4
_FEWEST_READINGS, _TRUSTED_DAYS, _GAP_PER_READING = 3, 2, 30


class ReadingsEnd(NamedTuple):
    """The tick at which the bulk of the fleet's readings end, and the meters that have stray ones after it."""

    tick: int
    strays: list[str]


def readings_end(store: Store, ending: Collection[int] = ()) -> ReadingsEnd:
    """Just after the latest interval that half of the fleet has reached, unless it is isolated or in the future.

    One mistyped date would otherwise move every later forecast. A large fleet is judged by a sample of its blocks.
    The rows that are known to be `ending` have no say, unless there are no others.
    """
    slots, width = store.grid.slots, tile_width(store.grid)
    blocks = evenly_spaced(store.slices(TILE_METERS), _MOST_BLOCKS)
    future = (int(time.time()) + DAY) // store.grid.step
    limit = future if store.first < future else store.stop
    ticks, counts = np.empty(0, int), np.empty(0, int)
    latest = {loads.rows.start: np.zeros(len(loads.rows), int) for loads in blocks}
    has_say = {loads.rows.start: ~np.isin(loads.rows, list(ending)) for loads in blocks}
    if not (size := sum(map(np.count_nonzero, has_say.values()))) and ending:
        return readings_end(store)
    for number, period in enumerate(sorted({period for loads in blocks for period in loads.tiles}, reverse=True)):
        span, count = np.arange(period * width, (period + 1) * width), np.zeros(width, int)
        for loads in blocks:
            known = ~np.isnan(loads.read(span[0], span[-1] + 1)) & has_say[loads.rows.start][:, None]
            count += known.sum(axis=0)
            np.maximum(
                own := latest[loads.rows.start], (span[-1] - known[:, ::-1].argmax(axis=1)) * known.any(axis=1), out=own
            )
        kept = (count > 0) & (span < limit)
        ticks, counts = np.append(span[kept], ticks), np.append(count[kept], counts)
        has_bulk = np.count_nonzero(2 * counts >= size) > RECENT_DAYS * slots
        if has_bulk or (number >= _MOST_PERIODS and len(ticks) > RECENT_DAYS * slots):
            break
    if not len(ticks):
        return ReadingsEnd(store.stop, [])
    end, genuine = _ends(ticks, counts, slots)
    ids = (np.array(store.ids(loads), object)[latest[loads.rows.start] >= genuine] for loads in blocks)
    return ReadingsEnd(end, np.concatenate(list(ids)).tolist())


def sampled_chunks(store: Store) -> list[LoadSlice]:
    """A few chunks of meters that stand for the fleet."""
    return evenly_spaced(store.slices(CHUNK_METERS), _CHUNKS_IN_A_SAMPLE)


def evenly_spaced(slices: list[LoadSlice], most: int) -> list[LoadSlice]:
    """At most `most` of the slices, from the first to the last."""
    return [slices[i] for i in np.unique(np.linspace(0, len(slices) - 1, min(most, len(slices))).astype(int))]


def _ends(ticks: np.ndarray, counts: np.ndarray, slots: int) -> tuple[int, int]:
    """Where the bulk's readings end, and where those of any sizeable part of the fleet do.

    A part that goes on for `RECENT_DAYS` without the rest becomes the bulk, since the rest is then stale.
    """
    is_sizeable = (3 * counts >= counts.max()) | ((counts >= 2) & (10 * counts >= counts.max()))
    ticks, counts = ticks[is_sizeable], counts[is_sizeable]
    usual = pd.Series(counts).rolling(RECENT_DAYS * slots, min_periods=1).max().to_numpy()
    return _before_islands(ticks[2 * counts >= usual], slots), _before_islands(ticks, slots)


def _before_islands(ticks: np.ndarray, slots: int) -> int:
    """The end of the ticks, without the last ones if they are few for the gap before them."""
    stop = len(ticks)
    for start in (np.flatnonzero(np.diff(ticks) > 1) + 1)[::-1].tolist():
        gap, length = ticks[start] - ticks[start - 1] - 1, stop - start
        needed = min(max(gap // _GAP_PER_READING, min(gap, _FEWEST_READINGS)), _TRUSTED_DAYS * slots)
        if length >= _TRUSTED_DAYS * slots:
            break
        if length < needed and length < start:
            stop = start
    return int(ticks[stop - 1]) + 1
