"""Scoring issued forecasts against the readings that have come since."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dkernel.cluster.runner import Runner
from dkernel.engine.alerts import Alert
from dkernel.engine.data_quality import Survey
from dkernel.engine.fleet import MOST_CELLS, Fleet
from dkernel.engine.forecast.records import ISSUED, by_origin
from dkernel.engine.readings.lives import group_signs
from dkernel.engine.tables import pieces, write_tables
from dkernel.forecasting.evaluation.group_loads import group_actual, group_shares
from dkernel.forecasting.evaluation.metrics import table_losses
from dkernel.forecasting.forecast_series import BY_MODEL, SOURCES
from dkernel.forecasting.reconciliation import Groups
from dkernel.job.schema import Job
from dkernel.store.files.arrays import Damaged
from dkernel.store.manifest import TILE_METERS

_RESCORED_DAYS = 15


def score_forecasts(
    fleet: Fleet, survey: Survey, folder: Path, runner: Runner
) -> tuple[list[dict[str, Any]], list[Alert]]:
    """Score the job's forecasts into `folder`, a file an origin, and summarise each. A damaged one gets an alert.

    Recent ones are scored again each time, since readings come late and get corrected. Readings that the
    `survey` has rejected are not scored.
    """
    grid, store, stop = fleet.grid, fleet.store, fleet.end
    recent = stop - grid.steps(fleet.job.forecast.horizon) - _RESCORED_DAYS * grid.slots
    # Origins share a task, and so one read of the store, as far as their readings fit in memory.
    spans = list[dict[int, Path]]()
    for origin, path in by_origin(fleet.job.output / ISSUED).items():
        tick = -int((grid.phase - origin.timestamp()) // grid.step)
        if store.first <= tick < stop and (tick >= recent or not (folder / path.name).exists()):
            if not spans or (tick - min(spans[-1])) * len(store.meters) > MOST_CELLS:
                spans.append({})
            spans[-1][tick] = path
    parts = runner.run("score forecasts", partial(_score, fleet.job, survey.rejected, folder), spans)
    results = [result for part in parts for result in part]
    errors = [result for result in results if isinstance(result, Damaged)]
    message = "An earlier forecast cannot be scored: {}{}"
    more = f" So are {len(errors) - 1:,} more." * (len(errors) > 1)
    alerts = [Alert("forecast_damaged", "warning", message.format(errors[0], more), len(errors))] if errors else []
    return [result for result in results if isinstance(result, dict)], alerts


def _score(
    job: Job, rejected: dict[int, list[tuple[int, int]]], folder: Path, paths: dict[int, Path]
) -> list[dict[str, Any] | Damaged]:
    fleet, summaries = Fleet(job), list[dict[str, Any] | Damaged]()
    # A meter that is excluded now may have been in its groups then. If it was not, it adds nothing.
    grid, groups = fleet.grid, fleet.groups_with(group_signs(job.data, fleet.store, fleet.lives))
    actuals = _actuals(fleet, rejected, min(paths), int(grid.after(max(paths), job.forecast.horizon)[0]))
    for tick, path in paths.items():
        horizon = actuals.iloc[:, tick - min(paths) : int(grid.after(tick, job.forecast.horizon)[0]) - min(paths)]
        try:
            sums = pd.concat(_losses(fleet, groups, path, horizon)).groupby("meter", sort=False).sum()
        except Damaged as error:
            summaries.append(error)
            continue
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


def _actuals(fleet: Fleet, rejected: dict[int, list[tuple[int, int]]], first: int, stop: int) -> pd.DataFrame:
    """A row for each meter, and a column for each time."""
    values = np.empty((len(fleet.store.meters), stop - first))
    for loads in fleet.store.slices(TILE_METERS):
        values[loads.rows.start : loads.rows.stop] = fleet.lives.counted(loads, first, stop, rejected)
    return pd.DataFrame(
        values, fleet.store.meters, fleet.grid.times(np.arange(first, stop)).tz_convert("UTC"), copy=False
    )


def _losses(fleet: Fleet, groups: Groups, path: Path, actuals: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The `_summed_losses` of a forecast's meters, a piece at a time, and then of its groups."""
    of_groups = []
    forecast, source = np.zeros(actuals.shape), np.full(actuals.shape, BY_MODEL, np.int8)
    for piece in pieces(path, required=("meter", "time", "forecast", "source")):
        is_group = piece["meter"].isin(groups.names)
        of_groups.append(piece[is_group])
        piece = piece[~is_group]
        rows, columns, is_known = _cells(piece, actuals)
        codes, names = pd.factorize(piece["source"])
        own = np.array([SOURCES.index(name) if name in SOURCES else BY_MODEL for name in names], np.int8)[codes]
        cells = rows[is_known], columns[is_known]
        forecast[cells], source[cells] = piece["forecast"].to_numpy()[is_known], own[is_known]
        yield _summed_losses(piece, np.where(is_known, actuals.to_numpy()[rows, columns], np.nan), own != BY_MODEL)
    if len(table := pd.concat(of_groups)):
        readings = actuals.to_numpy(copy=bool(fleet.lives.predecessors))
        for new, earlier in fleet.lives.predecessors.items():  # The site's load counts once, under its latest id.
            readings[list(earlier)] = np.where(np.isnan(readings[new]), np.nan, 0)
        loads, fallback = group_actual(group_shares(groups.members, readings, forecast, source))
        rows, columns, is_known = _cells(table, pd.DataFrame(loads, groups.names, actuals.columns))
        yield _summed_losses(table, np.where(is_known, loads[rows, columns], np.nan), fallback[rows, columns])


def _cells(table: pd.DataFrame, actuals: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's place in `actuals`, and whether it has one."""
    (series, names), (steps, times) = pd.factorize(table["meter"]), pd.factorize(table["time"])
    rows, columns = actuals.index.get_indexer(names)[series], actuals.columns.get_indexer(times)[steps]
    return rows, columns, (rows >= 0) & (columns >= 0)


def _summed_losses(table: pd.DataFrame, actual: np.ndarray, fallback: np.ndarray) -> pd.DataFrame:
    """By series, the count of these rows that have a reading, and the sum of each loss over them."""
    known, columns = ~np.isnan(actual), {"absolute": "mae", "squared": "rmse", "error": "bias", "pinball": "pinball"}
    by_row, (series, names) = table_losses(table, actual, table.columns), pd.factorize(table["meter"])
    losses = {"readings": known} | {column: by_row[name] for name, column in columns.items() if name in by_row}
    sums = {
        name: np.bincount(series, np.where(known, loss, 0))
        for name, loss in (losses | {"fallback_share": fallback}).items()
    }
    return pd.DataFrame(sums, pd.Index(names, name="meter"))
