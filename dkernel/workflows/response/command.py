"""`dkernel response`: how the load of every meter and group depends on one covariate."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from distributed import Client

from dkernel.analysis.response.study import Experiment, study
from dkernel.cluster.runner import Progress, Runner
from dkernel.engine.connect import ClusterFile, running
from dkernel.engine.fleet import Batch, Fleet
from dkernel.engine.groups import GroupSums
from dkernel.engine.readings.screen import log_screened
from dkernel.engine.runs import scratch
from dkernel.engine.tables import read_table, table_path, text_column, time_column, write_tables
from dkernel.engine.window import Window, forecast_window, refuse_missing_covariates, training_window
from dkernel.errors import InputError
from dkernel.forecasting.fit_series import fit_series, meter_rng
from dkernel.forecasting.kinds.simple import Profile
from dkernel.forecasting.reconciliation import contributions
from dkernel.job.analysis import Response
from dkernel.job.schema import JobLike, load_job
from dkernel.store.atomic import discard, write_json
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.timegrid import Span
from dkernel.workflows.response.settings import day_ahead_job, experiment_for, steered_series

_FURTHER_TABLES = ("leads", "flexibility", "signal", "normalised")
_EFFECTS = ("effect", "low", "high", "spread")


@dataclass(frozen=True)
class ResponseResult:
    """A written study of the response to one covariate.

    Attributes
    ----------
    path : Path
    variable : str
    duration : str
        How long each change lasts.
    series : pandas.DataFrame
        A row for each meter and group, indexed by name: ``level``, ``status``, ``error``, the
        ``samples`` drawn, whether a response is ``detectable``, and its ``rebound``.
    files : dict of Path
        The further tables: "leads", and those of "flexibility", "signal" and "normalised" that were asked for.
    """

    path: Path
    variable: str
    duration: str
    series: pd.DataFrame
    files: dict[str, Path]

    def read(self, table: str | None = None) -> pd.DataFrame:
        """The table ``meter, change, effect, low, high, spread``, or one of `files` by name."""
        if table is not None and table not in self.files:
            raise InputError(f"This run wrote no table {table!r}. It has {', '.join(self.files) or 'no others'}.")
        return read_table(self.path if table is None else self.files[table])


@dataclass(frozen=True)
class _Stage:
    """Settings for the tasks."""

    experiment: Experiment
    settings: Response
    past: Window
    ahead: Window | None
    steered: str | None
    omitted: frozenset[int]
    seed: int
    work: Path


def response(
    job: JobLike,
    *,
    origin: str | None = None,
    output: str | PathLike[str] | None = None,
    client: Client | None = None,
    cluster: ClusterFile | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> ResponseResult:
    """Measure how load follows the covariate that ``[response]`` names.

    It fits day-ahead models of the job's kind for itself, and neither needs nor changes a version.

    Parameters
    ----------
    job : path or Job
    origin : str, optional
        Use only the readings that have arrived by this time, and give the flexibility of the day
        that follows it.
    output : path, optional
        A .parquet or .csv file for the effects, which also go to response.parquet in the job's output folder.
    client, cluster, workers, progress
        See `train`.
    """
    fleet = Fleet(day_ahead_job(load_job(job)))
    job, grid, tick = fleet.job, fleet.grid, fleet.origin(origin)
    default, copy = job.output / "response.parquet", None if output is None else table_path(output)
    past, steered = training_window(fleet, tick), steered_series(fleet)
    experiment = experiment_for(fleet, past)
    ahead = forecast_window(fleet, [tick]) if origin is not None or steered else None
    if ahead:
        refuse_missing_covariates(fleet, ahead)
        refuse_missing_covariates(fleet, ahead, screened=True)
    fleet.covariates.log_rejected(past.first, past.stop)
    with scratch(job.output) as work:
        stage = _Stage(experiment, job.response, past, ahead, steered, fleet.lives.omitted, job.seed, work)
        with running(client, cluster, workers, progress) as runner:
            parts = _run(fleet, stage, runner)
        series = _series(parts, fleet.groups.names)
        effects = list(_tables(stage, parts, "effects"))
        for target in filter(None, (default, copy)):
            write_tables(target, effects, grid.timezone)
        files = {}
        for name in _FURTHER_TABLES:
            path = job.output / f"response-{name}.parquet"
            tables = _tables(stage, parts, name)
            if head := list(islice(tables, 1)):
                write_tables(path, chain(head, tables), grid.timezone)
                files[name] = path
            else:
                discard(path)  # It would belong to an earlier study.
    write_tables(job.output / "response-series.parquet", [pa.table(series.reset_index())], grid.timezone)
    duration = str(Span(experiment.duration * grid.step))
    write_json(
        job.output / "response.json", {"format_version": 1, "variable": experiment.variable, "duration": duration}
    )
    return ResponseResult(copy or default, experiment.variable, duration, series, files)


def _run(fleet: Fleet, stage: _Stage, runner: Runner) -> list[Path]:
    """Study the meters and then the groups. Returns the bundles of results."""
    meters, names = fleet.store.meters, fleet.groups.names
    batches = fleet.batches(fleet.batch_size(len(meters)))
    results = runner.run("study meters", partial(_study_meters, stage), batches)
    parts = [path for path, _ in results]
    log_screened(sum((screened for _, screened in results), Counter()))
    if names:
        sums = GroupSums(fleet.groups, len(meters))
        for batch in (batch for batch in batches if len(batch.groups)):
            sums.add(batch, **read_bundle(stage.work / f"shares-{batch.number}"))
        groups = sums.write_loads(stage.work, fleet.batch_size(len(names)), meters)
        parts += runner.run("study groups", partial(_study_groups, stage), range(len(groups)))
    return parts


def _study_meters(stage: _Stage, batch: Batch) -> tuple[Path, Counter[str]]:
    screened = Counter[str]()
    plan, loads = stage.past.plan, stage.past.read(batch.loads, screened)
    if len(batch.groups):
        models = [fit_series(Profile(), load, plan, np.random.default_rng(stage.seed), {}) for load in loads]
        series = contributions(batch.members, loads, models, plan.clock)
        shares = {"weights": np.array([model.weight for model in models]), "series": series}
        write_bundle(stage.work / f"shares-{batch.number}", shares)
    rows = enumerate(batch.loads.rows if stage.settings.level == "all" else ())
    studied = [i for i, row in rows if row not in stage.omitted]
    return _study(stage, f"meters-{batch.number}", [batch.ids[i] for i in studied], loads[studied]), screened


def _study_groups(stage: _Stage, number: int) -> Path:
    part = read_bundle(stage.work / f"group-loads-{number}")
    return _study(stage, f"groups-{number}", part["names"], part["loads"])


def _study(stage: _Stage, label: str, names: Sequence[str], loads: np.ndarray) -> Path:
    ahead, results = None if stage.ahead is None else stage.ahead.plan, []
    for name, load in zip(names, loads, strict=True):
        wanted = None
        if ahead is not None and name == stage.steered:
            wanted = stage.settings.wanted_at(ahead.clock.slot[ahead.target] * ahead.clock.grid.step)
        result = study(stage.experiment, load, stage.past.plan, meter_rng(stage.seed, name), ahead, wanted)
        results.append(vars(result) | {"meter": name})
    write_bundle(stage.work / label, results)
    return stage.work / label


def _series(parts: list[Path], groups: list[str]) -> pd.DataFrame:
    keys = ["meter", "status", "error", "samples", "detectable", "rebound"]
    table = pd.DataFrame(
        [[result[key] for key in keys] for part in parts for result in read_bundle(part)], columns=keys
    )
    table.insert(1, "level", np.where(table["meter"].isin(groups), "group", "meter"))
    return table.set_index("meter")


def _tables(stage: _Stage, parts: list[Path], name: str) -> Iterator[pa.Table]:
    """One output, a bundle at a time. A series that was not fitted has empty effects, and no rows elsewhere."""
    changes, grid = stage.experiment.changes, stage.past.store.grid
    blank = {"change": changes} | dict.fromkeys(_EFFECTS, np.full(len(changes), np.nan)) if name == "effects" else None
    starts = {"normalised": stage.past.first} | dict.fromkeys(("flexibility", "signal"), stage.experiment.origin)
    for part in parts:
        found = {result["meter"]: own for result in read_bundle(part) if (own := result["tables"].get(name, blank))}
        if found:
            columns = {key: np.array([own[key] for own in found.values()]) for key in next(iter(found.values()))}
            rows, steps = np.indices(next(iter(columns.values())).shape).reshape(2, -1)
            times = {"time": time_column(grid, starts[name] + steps)} if name in starts else {}
            numbers = {key: pa.array(values.ravel(), from_pandas=True) for key, values in columns.items()}
            yield pa.table({"meter": text_column(list(found), rows), **times, **numbers})
