"""The nightly checks: the quality of the latest readings, and how earlier forecasts turned out."""

import logging
import time
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dkernel.forecasting.quality import flagged
from dkernel.forecasting.recent import RECENT_DAYS
from dkernel.store.manifest import TILE_METERS
from dkernel.store.tiles import tile_width
from dkernel.timegrid import DAY
from dkernel.workflows.fleet import Fleet
from dkernel.workflows.forecast import ORIGIN_FORMAT
from dkernel.workflows.tables import read_table, write_tables

logger = logging.getLogger(__name__)

_CONTEXT_DAYS = 28
_RESCORED_DAYS = 14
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


def check_quality(fleet: Fleet, stop: int) -> dict[str, Any]:
    """For each kind of trouble in the day before `stop`, the count of meters and the first of their ids."""
    store, day = fleet.store, fleet.grid.slots
    found: dict[str, list[str]] = {"stale": [], "missing": [], "gaps": [], "suspect": []}
    for loads in store.slices(TILE_METERS):
        for meter, load in zip(store.ids(loads), loads.read(stop - _CONTEXT_DAYS * day, stop), strict=True):
            gaps = np.isnan(load)
            if gaps[-day:].all():
                found["stale" if gaps[-RECENT_DAYS * day :].all() else "missing"].append(meter)
                continue
            if gaps[-day:].any():
                found["gaps"].append(meter)
            if flagged(load, fleet.grid)[-day:].any():
                found["suspect"].append(meter)
    return {name: {"count": len(meters), "meters": meters[:_MOST_NAMED]} for name, meters in found.items()}


def score_forecasts(fleet: Fleet, stop: int, folder: Path) -> list[dict[str, Any]]:
    """Score the job's forecasts from before `stop` into `folder`, a file an origin, and summarise each.

    Recent ones are scored again each time, since readings come late and get corrected.
    """
    grid, store, summaries = fleet.grid, fleet.store, []
    reach = grid.steps(fleet.job.forecast.horizon) + grid.slots
    recent = stop - reach - _RESCORED_DAYS * grid.slots
    paths = {
        tick: path
        for tick, path in _forecasts(fleet).items()
        if store.first <= tick < stop and (tick >= recent or not (folder / path.name).exists())
    }
    spans = defaultdict(list)  # Origins that lie near each other share one read of the store.
    for tick in paths:
        spans[max(recent - tick + _CONTEXT_DAYS * grid.slots - 1, 0) // (_CONTEXT_DAYS * grid.slots)].append(tick)
    for ticks in spans.values():
        actuals = _actuals(fleet, ticks[0], ticks[-1] + reach)
        for tick in ticks:
            scores = _scores(read_table(paths[tick]), actuals).assign(origin=grid.time(tick).tz_convert("UTC"))
            scores.insert(1, "level", np.where(scores["meter"].isin(fleet.groups.names), "group", "meter"))
            scores.insert(2, "origin", scores.pop("origin"))
            write_tables(folder / paths[tick].name, [pa.table(scores)], grid.timezone)
            meters = scores[(scores["level"] == "meter") & (scores["readings"] > 0)]
            medians = {f"median_{n}": float(meters[n].median()) if len(meters) else None for n in ("mae", "rmse")}
            counts = {"meters": len(meters), "readings": int(meters["readings"].sum())}
            summaries.append({"origin": grid.time(tick).isoformat(), **counts, **medians})
    return summaries


def _forecasts(fleet: Fleet) -> dict[int, Path]:
    """The forecasts in the job's own folder, by the tick of their origin, oldest first."""
    found = {}
    for path in sorted((fleet.job.output / "forecasts").glob("*.parquet")):
        try:
            seconds = datetime.strptime(path.stem, ORIGIN_FORMAT).replace(tzinfo=UTC).timestamp()
        except ValueError:
            continue
        found[-int((fleet.grid.phase - seconds) // fleet.grid.step)] = path
    return found


def _actuals(fleet: Fleet, first: int, stop: int) -> pd.DataFrame:
    """A row for each meter and group, and a column for each time. A group has a value where all its meters do."""
    loads = np.concatenate([loads.read(first, stop) for loads in fleet.store.slices(TILE_METERS)])
    values, times = np.concatenate([loads, fleet.groups.members @ loads]), fleet.grid.times(np.arange(first, stop))
    return pd.DataFrame(values, [*fleet.store.meters, *fleet.groups.names], times.tz_convert("UTC"))


def _scores(table: pd.DataFrame, actuals: pd.DataFrame) -> pd.DataFrame:
    rows, columns = actuals.index.get_indexer(table["meter"]), actuals.columns.get_indexer(table["time"])
    actual = np.where((rows >= 0) & (columns >= 0), actuals.to_numpy()[rows, columns], np.nan)
    error = table["forecast"] - actual
    losses = {"mae": error.abs(), "rmse": error**2, "bias": error}
    if levels := {name: float(name[1:]) for name in table if name.startswith("q0.")}:
        misses = {level: actual - table[name] for name, level in levels.items()}
        losses["pinball"] = sum(miss * (level - (miss < 0)) for level, miss in misses.items()) / len(levels)
    by_meter = pd.DataFrame(losses).groupby(table["meter"], sort=False)
    scores = by_meter.mean()
    scores.insert(0, "readings", by_meter["bias"].count())
    return scores.assign(rmse=np.sqrt(scores["rmse"])).reset_index()
