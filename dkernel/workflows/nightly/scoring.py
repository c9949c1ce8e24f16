"""Scoring issued forecasts against the readings that have come since."""

from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dkernel.cluster.runner import Runner
from dkernel.engine.fleet import MOST_CELLS, Fleet
from dkernel.engine.tables import pieces, write_tables
from dkernel.forecasting.evaluation.metrics import table_losses
from dkernel.job.schema import Job
from dkernel.store.manifest import TILE_METERS
from dkernel.workflows.forecast import ORIGIN_FORMAT

_RESCORED_DAYS = 15


def score_forecasts(fleet: Fleet, stop: int, folder: Path, runner: Runner) -> list[dict[str, Any]]:
    """Score the job's forecasts from before `stop` into `folder`, a file an origin, and summarise each.

    Recent ones are scored again each time, since readings come late and get corrected.
    """
    grid, store = fleet.grid, fleet.store
    recent = stop - grid.steps(fleet.job.forecast.horizon) - _RESCORED_DAYS * grid.slots
    # Origins share a task, and so one read of the store, as far as their readings fit in memory.
    spans = list[dict[int, Path]]()
    for tick, path in _forecasts(fleet).items():
        if store.first <= tick < stop and (tick >= recent or not (folder / path.name).exists()):
            if not spans or (tick - min(spans[-1])) * len(store.meters) > MOST_CELLS:
                spans.append({})
            spans[-1][tick] = path
    parts = runner.run("score forecasts", partial(_score, fleet.job, folder), spans)
    return [summary for part in parts for summary in part]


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


def _score(job: Job, folder: Path, paths: dict[int, Path]) -> list[dict[str, Any]]:
    fleet, summaries = Fleet(job), []
    grid = fleet.grid
    actuals = _actuals(fleet, min(paths), int(grid.after(max(paths), job.forecast.horizon)[0]))
    for tick, path in paths.items():
        sums = pd.concat(_summed_losses(piece, actuals) for piece in pieces(path)).groupby("meter", sort=False).sum()
        readings = sums.pop("readings").astype(int)
        scores = sums.div(readings.where(readings > 0), axis=0).assign(rmse=lambda means: np.sqrt(means["rmse"]))
        levels = np.where(scores.index.isin(fleet.groups.names), "group", "meter")
        labels = pd.DataFrame({"level": levels, "origin": grid.time(tick).tz_convert("UTC"), "readings": readings})
        table = pd.concat([labels, scores], axis=1).reset_index()
        write_tables(folder / path.name, [pa.table(table)], grid.timezone)
        meters = table[(table["level"] == "meter") & (table["readings"] > 0)]
        medians = {f"median_{n}": float(meters[n].median()) if len(meters) else None for n in ("mae", "rmse")}
        counts = {"meters": len(meters), "readings": int(meters["readings"].sum())}
        summaries.append({"origin": grid.time(tick).isoformat(), **counts, **medians})
    return summaries


def _actuals(fleet: Fleet, first: int, stop: int) -> pd.DataFrame:
    """A row for each meter and group, and a column for each time. A group has a value where all its meters do."""
    meters, groups = fleet.store.meters, fleet.groups
    values = np.empty((len(meters) + len(groups.names), stop - first))
    for loads in fleet.store.slices(TILE_METERS):
        values[loads.rows.start : loads.rows.stop] = loads.read(first, stop)
    values[len(meters) :] = groups.members @ values[: len(meters)]
    times = fleet.grid.times(np.arange(first, stop)).tz_convert("UTC")
    return pd.DataFrame(values, [*meters, *groups.names], times, copy=False)


def _summed_losses(table: pd.DataFrame, actuals: pd.DataFrame) -> pd.DataFrame:
    """By series, the count of these rows that have a reading, and the sum of each loss over them."""
    (series, names), (steps, times) = pd.factorize(table["meter"]), pd.factorize(table["time"])
    rows, columns = actuals.index.get_indexer(names)[series], actuals.columns.get_indexer(times)[steps]
    actual = np.where((rows >= 0) & (columns >= 0), actuals.to_numpy()[rows, columns], np.nan)
    known, columns = ~np.isnan(actual), {"absolute": "mae", "squared": "rmse", "error": "bias", "pinball": "pinball"}
    by_row = table_losses(table, actual, table.columns)
    losses = {"readings": known} | {column: by_row[name] for name, column in columns.items() if name in by_row}
    sums = {name: np.bincount(series, np.where(known, loss, 0)) for name, loss in losses.items()}
    return pd.DataFrame(sums, pd.Index(names, name="meter"))
