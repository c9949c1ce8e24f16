"""`dkernel tune`: a hyper-parameter search on its own, with its full table."""

import json
import logging
import math
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from distributed import Client

from dkernel.cluster.runner import Progress
from dkernel.engine.connect import ClusterFile, running
from dkernel.engine.fleet import Fleet
from dkernel.engine.tables import read_table, table_path, write_tables
from dkernel.engine.window import Window, training_window
from dkernel.errors import InputError, RunError, suggest
from dkernel.forecasting.fit_series import meter_hash
from dkernel.job.limits import MOST_POINTS
from dkernel.job.schema import Job, JobLike, load_job
from dkernel.tuning.searches import random_points, successive_halving, swarm_search
from dkernel.tuning.spaces import Point, Range, Space, dimension, grid_points, is_number
from dkernel.tuning.swarm import SEARCHES
from dkernel.workflows.tune.trials import Meter, Scoring, Trials, kind_at, own_search

logger = logging.getLogger(__name__)

_DEFAULT_SAMPLES = 40
_BLOCK_FOLDS, _ROLLING_FOLDS = 10, 3
_POINTS_OF_A_KINDS_RANGE = 3


@dataclass(frozen=True)
class TuneResult:
    """A written search.

    Attributes
    ----------
    path : Path
    best : dict
        The point with the least loss.
    ranking : pandas.DataFrame
        The points scored on all of the data, best first: each parameter, and the ``loss``, which is
        the mean over the meters of the RMSE over the meter's standard deviation.
    edges : dict
        "lowest" or "highest", for each parameter whose best value is at that end of its space.
    meters : list of str
        Those that were scored.
    end : pandas.Timestamp
        The end of the readings that were used.
    """

    path: Path
    best: dict[str, Any]
    ranking: pd.DataFrame
    edges: dict[str, str]
    meters: list[str]
    end: pd.Timestamp

    def read(self) -> pd.DataFrame:
        """The table ``meter``, each parameter, ``round, share, rmse, rmse_std, relative_rmse, error``."""
        return read_table(self.path)


def tune(
    job: JobLike,
    *,
    origin: str | None = None,
    output: str | PathLike[str] | None = None,
    client: Client | None = None,
    cluster: ClusterFile | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> TuneResult:
    """Search the keys of ``[model]`` as ``[tune]`` says, and write every score. No version is published.

    Parameters
    ----------
    job : path or Job
    origin : str, default=backtest.start if the job has one, else the end of the readings
        Use only the readings that have arrived by then.
    output : path, optional
        A .parquet or .csv file for the table, which also goes to tune.parquet in the job's output folder.
    client, cluster, workers, progress
        See `train`.
    """
    fleet = Fleet(job := load_job(job))
    default, copy = job.output / "tune.parquet", None if output is None else table_path(output)
    start = fleet.origin(origin) if origin else fleet.origin(job.backtest.start, "backtest.start")
    window, space, meters = training_window(fleet, start), _space(job), _meters(fleet)
    scoring = _scoring(job, space, window)
    with running(client, cluster, workers, progress) as runner:
        trials = Trials(job, meters, scoring, runner)
        if space:
            _search(job, space, trials)
        else:
            _training_search(job, trials)

    ranked = [entry for (_, share), entry in trials.losses.items() if share == 1 and np.isfinite(entry[1])]
    if failures := [row["error"] for row in trials.rows if row["error"]]:
        if not ranked:
            raise RunError(f"No point of the search could be fitted on every meter. The first reason: {failures[0]}")
        logger.warning(
            "%d of %d trials failed; see the column 'error'. %s", len(failures), len(trials.rows), failures[0]
        )
    if not ranked:
        raise InputError(
            f"None of the {len(meters):,} meters has enough varying readings to score a search on. "
            "Name others in tune.meters, or choose a later --origin or backtest.start."
        )
    ranked.sort(key=lambda entry: entry[1])
    table = _table(trials.rows).astype({"error": "string"})
    for target in filter(None, (default, copy)):
        write_tables(target, [pa.Table.from_pandas(table, preserve_index=False)], fleet.grid.timezone)

    best = ranked[0][0]
    edges = {name: edge for name, axis in space.items() if (edge := axis.edge(best[name]))}
    for name, edge in edges.items():
        logger.warning("The best %s, %s, is at the edge of the search: the %s tried. Widen it.", name, best[name], edge)
    scored = table.loc[table["rmse"].notna(), "meter"].unique().tolist()
    ranking = _table([{"point": point, "loss": loss} for point, loss in ranked])
    return TuneResult(copy or default, best, ranking, edges, scored, fleet.grid.time(window.stop))


def _search(job: Job, space: Space, trials: Trials) -> None:
    settings, rng = job.tune, np.random.default_rng(job.seed)
    if settings.method in SEARCHES:
        swarm_search(
            settings.method, trials, space, population=settings.population, generations=settings.generations, rng=rng
        )
        return
    if _is_grid(job):
        points = grid_points(space)
    else:
        points = random_points(space, settings.samples or _DEFAULT_SAMPLES, rng, "C" if job.kind.cv_folds else None)
    if settings.method == "halving":
        successive_halving(trials, points)
    else:
        trials(points, 1.0)


def _training_search(job: Job, trials: Trials) -> None:
    """For a kind with no list to search: the table of the search that it makes by itself."""
    results = trials.runner.run("tune", partial(own_search, trials.scoring, job.kind), trials.meters)
    scores: dict[str, tuple[Point, list[float]]] = {}
    for meter, (search, std, error) in zip(trials.meters, results, strict=True):
        for point in pd.DataFrame(search or {"rmse": [np.nan] * bool(error)}).to_dict("records"):
            rmse = point.pop("rmse")
            score = {"rmse": rmse, "rmse_std": np.nan, "relative_rmse": rmse / std, "error": error}
            trials.rows.append({"meter": meter.id, "point": point, "round": 1, "share": 1.0} | score)
            if point:
                scores.setdefault(repr(point), (point, []))[1].append(rmse / std)
    if not trials.rows and any(std > 0 for _, std, _ in results):
        raise InputError(f"The kind {job.kind_name!r} has no search of its own. Name keys to try under [tune.space].")
    most = max((len(losses) for _, losses in scores.values()), default=0)
    trials.losses = {(key, 1.0): (point, float(np.mean(v))) for key, (point, v) in scores.items() if len(v) == most}


def _is_grid(job: Job) -> bool:
    return job.tune.method == "grid" or (job.tune.method == "halving" and job.tune.samples is None)


def _space(job: Job) -> Space:
    """``[tune.space]``, and every other key of the kind that holds a list of values to search."""
    kind, space = job.kind, {name: dimension(name, spec) for name, spec in job.tune.space.items()}
    # A kind that searches ranges, and not lists, names them for a job that gives no space.
    for name, (low, high) in kind.search_ranges.items():
        if not job.tune.space and low < high:
            space[name] = Range(low, high, _POINTS_OF_A_KINDS_RANGE)
    for name in (field.name for field in fields(kind)):
        values = getattr(kind, name)
        if name not in space and isinstance(values, tuple) and len(values) > 1:
            # Inside its own list, a list such as an AR(2)'s coefficients is one value.
            choices = tuple([list(value)] if isinstance(value, tuple) else value for value in values)
            if _accepts(job, name, choices[0]):
                is_span = not _is_grid(job) and all(map(is_number, choices)) and min(choices) < max(choices)
                space[name] = dimension(name, {"low": min(values), "high": max(values)} if is_span else choices)
    for name, axis in space.items():
        if isinstance(axis, Range) and not _accepts(job, name, axis.low + min(0.5, (axis.high - axis.low) / 2)):
            space[name] = axis = replace(axis, integer=True)
        for value in axis.grid():
            kind_at(job, {name: value})
            if name in ("C", *kind.searched) and isinstance(value, list) and len(value) > 1:
                raise InputError(f"tune.space: {name} takes one value for each point, got {value!r}.")
    if _is_grid(job) and (size := math.prod(len(axis.grid()) for axis in space.values())) > MOST_POINTS:
        raise InputError(f'The grid has {size:,} points. Use fewer than {MOST_POINTS:,}, or method = "random".')
    return space


def _accepts(job: Job, name: str, value: Any) -> bool:
    with suppress(InputError):
        return bool(kind_at(job, {name: value}))
    return False


def _scoring(job: Job, space: Space, window: Window) -> Scoring:
    own = None if "transform" in space else job.kind.cv_folds
    folds = job.tune.folds or own or "rolling"
    if folds != "rolling" and not own:
        raise InputError(
            f'tune.folds = "{folds}" needs one of the LS-SVM kinds, and no transform. Use folds = "rolling".'
        )
    n_folds = job.tune.n_folds or (_ROLLING_FOLDS if folds == "rolling" else _BLOCK_FOLDS)
    if folds == "contiguous" and n_folds < 2:
        raise InputError("tune.n_folds must be at least 2 for contiguous folds.")
    return Scoring(window, job.seed, folds, n_folds)


def _meters(fleet: Fleet) -> list[Meter]:
    """The named meters, or a sample that their ids decide."""
    store, wanted = fleet.store, fleet.job.tune.meters
    chosen = set(sorted(store.meters, key=meter_hash)[:wanted] if isinstance(wanted, int) else wanted)
    for meter in sorted(chosen.difference(store.meters)):
        raise InputError(f"tune.meters: the store has no meter {meter!r}. {suggest(meter, store.meters)}")
    loads = store.meter_slices(sorted(store.rows[meter] for meter in chosen))
    return [Meter(store.meters[row], own) for row, own in loads.items()]


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    """Each row's ``point`` spread over columns. Values that are lists, tables or of mixed types become JSON."""
    table = pd.DataFrame(rows)
    points = pd.DataFrame(table["point"].tolist())
    for name, values in points.items():
        if values.dtype == object and not all(isinstance(value, str) for value in values):
            points[name] = values.map(json.dumps)
    position = table.columns.get_loc("point")
    return pd.concat([table.iloc[:, :position], points, table.iloc[:, position + 1 :]], axis=1)
