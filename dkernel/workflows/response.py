"""`dkernel response`: how the load of every meter and group depends on one covariate."""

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

from dkernel.cluster.runner import Progress, Runner
from dkernel.errors import InputError
from dkernel.forecasting.hierarchy import contributions
from dkernel.forecasting.kinds.simple import Profile
from dkernel.forecasting.meter import fit_meter
from dkernel.forecasting.seeds import meter_rng
from dkernel.store.atomic import discard, write_json
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.timegrid import Span
from dkernel.workflows.clusters import ClusterFile, running
from dkernel.workflows.fitting import training_window
from dkernel.workflows.fleet import Batch, Fleet, Window
from dkernel.workflows.job import JobLike, load_job
from dkernel.workflows.predicting import forecast_window
from dkernel.workflows.questions import day_ahead_job, question_for, steered_series
from dkernel.workflows.sections.response import Response
from dkernel.workflows.studying import Question, study
from dkernel.workflows.sums import GroupSums
from dkernel.workflows.tables import read_table, table_path, text_column, time_column, write_tables
from dkernel.workflows.workspace import scratch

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
    """What every task is told."""

    question: Question
    settings: Response
    past: Window
    ahead: Window | None
    steered: str | None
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
    question = question_for(fleet, past)
    ahead = forecast_window(fleet, [tick]) if origin is not None or steered else None
    with scratch(job.output) as work:
        stage = _Stage(question, job.response, past, ahead, steered, job.seed, work)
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
    duration = str(Span(question.duration * grid.step))
    write_json(job.output / "response.json", {"format_version": 1, "variable": question.variable, "duration": duration})
    return ResponseResult(copy or default, question.variable, duration, series, files)


def _run(fleet: Fleet, stage: _Stage, runner: Runner) -> list[Path]:
    """Study the meters and then the groups. Returns the bundles of answers."""
    meters, names = fleet.store.meters, fleet.groups.names
    batches = fleet.batches(fleet.batch_size(len(meters)))
    parts = runner.run("study meters", partial(_study_meters, stage), batches)
    if names:
        sums = GroupSums(fleet.groups, len(meters))
        for batch in batches:
            sums.add(batch, **read_bundle(stage.work / f"shares-{batch.number}"))
        groups = sums.parts(fleet.batch_size(len(names)), meters)
        for number, part in enumerate(groups):
            write_bundle(stage.work / f"group-loads-{number}", part)
        parts += runner.run("study groups", partial(_study_groups, stage), range(len(groups)))
    return parts


def _study_meters(stage: _Stage, batch: Batch) -> Path:
    plan, loads = stage.past.plan, stage.past.read(batch.loads)
    if len(batch.groups):
        models = [fit_meter(Profile(), load, plan, np.random.default_rng(stage.seed), {}) for load in loads]
        series = contributions(batch.members, loads, models, plan.clock)
        shares = {"weights": np.array([model.weight for model in models]), "series": series}
        write_bundle(stage.work / f"shares-{batch.number}", shares)
    names = batch.ids if stage.settings.level == "all" else []
    return _study(stage, f"meters-{batch.number}", names, loads[: len(names)])


def _study_groups(stage: _Stage, number: int) -> Path:
    part = read_bundle(stage.work / f"group-loads-{number}")
    return _study(stage, f"groups-{number}", part["names"], part["loads"])


def _study(stage: _Stage, label: str, names: Sequence[str], loads: np.ndarray) -> Path:
    ahead, answers = None if stage.ahead is None else stage.ahead.plan, []
    for name, load in zip(names, loads, strict=True):
        wanted = None
        if ahead is not None and name == stage.steered:
            wanted = stage.settings.wanted_at(ahead.clock.slot[ahead.target] * ahead.clock.grid.step)
        answer = study(stage.question, load, stage.past.plan, meter_rng(stage.seed, name), ahead, wanted)
        answers.append(vars(answer) | {"meter": name})
    write_bundle(stage.work / label, answers)
    return stage.work / label


def _series(parts: list[Path], groups: list[str]) -> pd.DataFrame:
    keys = ["meter", "status", "error", "samples", "detectable", "rebound"]
    table = pd.DataFrame(
        [[answer[key] for key in keys] for part in parts for answer in read_bundle(part)], columns=keys
    )
    table.insert(1, "level", np.where(table["meter"].isin(groups), "group", "meter"))
    return table.set_index("meter")


def _tables(stage: _Stage, parts: list[Path], name: str) -> Iterator[pa.Table]:
    """One output, a bundle at a time. A series with no answer has empty effects, and no rows elsewhere."""
    changes, grid = stage.question.changes, stage.past.store.grid
    blank = {"change": changes} | dict.fromkeys(_EFFECTS, np.full(len(changes), np.nan)) if name == "effects" else None
    starts = {"normalised": stage.past.first} | dict.fromkeys(("flexibility", "signal"), stage.question.origin)
    for part in parts:
        found = {answer["meter"]: own for answer in read_bundle(part) if (own := answer["tables"].get(name, blank))}
        if found:
            columns = {key: np.array([own[key] for own in found.values()]) for key in next(iter(found.values()))}
            rows, steps = np.indices(next(iter(columns.values())).shape).reshape(2, -1)
            times = {"time": time_column(grid, starts[name] + steps)} if name in starts else {}
            numbers = {key: pa.array(values.ravel(), from_pandas=True) for key, values in columns.items()}
            yield pa.table({"meter": text_column(list(found), rows), **times, **numbers})
