"""The state of the latest readings: where they end, and their quality meter by meter."""

import logging
import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dkernel.cluster.runner import Runner
from dkernel.engine.fleet import Fleet
from dkernel.forecasting.fallback import is_stale
from dkernel.forecasting.quality import flagged
from dkernel.store.manifest import TILE_METERS
from dkernel.store.tiles import LoadSlice, tile_width
from dkernel.timegrid import DAY

logger = logging.getLogger(__name__)

QUALITY_DAYS = 28

_MOST_NAMED = 100


def readings_end(fleet: Fleet) -> int:
    """The tick just after the latest reading that is not dated in the future.

    One mistyped year would otherwise move every later night's window away from the real readings.
    """
    store, grid = fleet.store, fleet.grid
    limit, width = (int(time.time()) + DAY) // grid.step, tile_width(grid)
    if not store.first < limit < store.stop:
        return store.stop
    logger.warning("The store has readings dated up to %s. Those in the future are ignored.", grid.time(store.stop))
    ends = [store.first]
    for loads in store.slices(TILE_METERS):
        for first in sorted((period * width for period in loads.tiles if period * width < limit), reverse=True):
            if len(known := np.flatnonzero(~np.isnan(loads.read(first, min(first + width, limit))).all(axis=0))):
                ends.append(first + int(known[-1]) + 1)
                break
    return max(ends)


def recent_quality(fleet: Fleet, stop: int, runner: Runner) -> pd.DataFrame:
    """Each meter's readings in the `QUALITY_DAYS` before `stop`.

    The columns are the shares ``missing``, ``flagged`` and ``negative``; the shares ``missing_lately``
    and ``flagged_lately`` of the last day; and whether the meter is ``stale``.
    """
    store, slices = fleet.store, fleet.store.slices(TILE_METERS)
    check = partial(_quality, max(store.first, stop - QUALITY_DAYS * fleet.grid.slots), stop)
    return pd.concat(runner.run("check readings", check, slices)).set_axis(pd.Index(store.meters, name="meter"))


def troubles(quality: pd.DataFrame) -> dict[str, Any]:
    """For each kind of trouble on the last day, the count of meters and the first of their ids."""
    is_silent = quality["missing_lately"] == 1
    masks = {
        "stale": quality["stale"],
        "missing": is_silent & ~quality["stale"],
        "gaps": ~is_silent & (quality["missing_lately"] > 0),
        "flagged": quality["flagged_lately"] > 0,
    }
    found = {name: quality.index[mask] for name, mask in masks.items()}
    return {name: {"count": len(meters), "meters": meters[:_MOST_NAMED].tolist()} for name, meters in found.items()}


def _quality(first: int, stop: int, loads: LoadSlice) -> pd.DataFrame:
    values, day = loads.read(first, stop), loads.grid.slots
    gaps, flags = np.isnan(values), np.array([flagged(load, loads.grid) for load in values])
    shares = {
        "missing": gaps,
        "flagged": flags,
        "negative": values < 0,
        "missing_lately": gaps[:, -day:],
        "flagged_lately": flags[:, -day:],
    }
    stale = [is_stale(load, loads.grid) for load in values]
    return pd.DataFrame({name: mask.mean(axis=1) for name, mask in shares.items()}).assign(stale=stale)
