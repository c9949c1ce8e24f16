"""`dkernel response`: how the load of every meter and group depends on one covariate."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from distributed import Client

from dkernel.cluster.runner import Progress, Runner
from dkernel.engine.connect import ClusterFile, running
from dkernel.engine.crash_guard import CrashGuard
from dkernel.engine.fit.parts import fit_part
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.views import refuse_missing_covariates
from dkernel.engine.groups import group_batches, write_group_loads
from dkernel.engine.readings.screen import log_screened
from dkernel.engine.runs import scratch
from dkernel.engine.tables import read_table, table_path, text_column, time_column, write_tables
from dkernel.engine.window import forecast_window, training_window
from dkernel.errors import InputError
from dkernel.job.schema import JobLike, load_job
from dkernel.store.files.atomic import discard, write_json
from dkernel.store.files.bundle import read_bundle
from dkernel.timegrid import Span
from dkernel.workflows.response.settings import day_ahead_job, experiment_for, steered_series
from dkernel.workflows.response.tasks import Source, StudyStage, answer_queries, fit_models, split_fits, study_series

logger = logging.getLogger(__name__)

_FURTHER_TABLES = ("leads", "flexibility", "signal", "normalised")
_EFFECTS = ("effect", "low", "high", "spread")
_SERIES_A_WORKER = 2  # With so many, whole studies keep the workers about evenly busy.
_SHARES_A_WORKER = 8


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
    ahead = None
    if origin is not None or steered:
        ahead = replace(forecast_window(fleet, [tick], is_live=origin is None), location=past.location)
        refuse_missing_covariates(ahead)
        refuse_missing_covariates(ahead, screened=True)
    fleet.covariates.log_rejected(past.first, past.stop)
    with scratch(job.output) as work:
        stage = StudyStage(
            guard=CrashGuard.new(work),
            kind=job.kind.for_counterfactuals(),
            seed=job.seed,
            work=work,
            n_parts=job.kind.n_parts(grid),
            experiment=experiment,
            settings=job.response,
            past=past,
            ahead=ahead,
            steered=steered,
            omitted=fleet.lives.omitted,
        )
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
    if steered and not series.loc[steered, "detectable"]:
        logger.warning(
            "No response of %r to %s is detectable, so the signal for it is noise. Do not send it.",
            steered,
            experiment.variable,
        )
    return ResponseResult(copy or default, experiment.variable, duration, series, files)


def _run(fleet: Fleet, stage: StudyStage, runner: Runner) -> list[Path]:
    """Study the meters and then the groups. Returns the bundles of results."""
    meters, names = fleet.store.meters, fleet.groups.names
    batches = fleet.batches(fleet.batch_size(len(meters)))
    n_studied = len(meters) if stage.settings.level == "all" else 0
    results = _study(stage, runner, "meters", [Source(batch.number, batch) for batch in batches], n_studied)
    log_screened(sum((screened for _, screened in results), Counter()))
    if names:
        groups = group_batches(fleet, batches)
        write_group_loads(runner, stage.work, stage.past, groups)
        results += _study(stage, runner, "groups", [Source(number) for number in range(len(groups))], len(names))
    return [path for path, _ in results]


def _study(
    stage: StudyStage, runner: Runner, level: str, sources: list[Source], n_series: int
) -> list[tuple[Path, Counter[str]]]:
    """Study one level. If its series are too few to fill the cluster, split their fits and their Monte Carlo."""
    counts: dict[str, int] = {}
    workers = runner.workers
    if workers > 1 and 0 < n_series < _SERIES_A_WORKER * workers:
        stage = replace(stage, n_shares=-(-_SHARES_A_WORKER * workers // n_series))
        if has_parts := stage.is_worth_splitting(len(sources)):
            labels = stage.run(runner, f"split {level}' fits", split_fits, sources)
            stage.run(runner, f"fit {level}' parts", fit_part, stage.part_items(labels))
        for some in stage.run(runner, f"fit {level}", fit_models, sources, has_parts):
            counts |= some
        shares = [(name, share) for name, count in counts.items() for share in range(count)]
        stage.run(runner, f"sample {level}", answer_queries, shares)
    return runner.run(f"study {level}", partial(study_series, stage, counts), sources)


def _series(parts: list[Path], groups: list[str]) -> pd.DataFrame:
    keys = ["meter", "status", "error", "samples", "detectable", "rebound"]
    table = pd.DataFrame(
        [[result[key] for key in keys] for part in parts for result in read_bundle(part)], columns=keys
    )
    table.insert(1, "level", np.where(table["meter"].isin(groups), "group", "meter"))
    return table.set_index("meter")


def _tables(stage: StudyStage, parts: list[Path], name: str) -> Iterator[pa.Table]:
    """One output, a bundle at a time. A series that was not fitted has empty effects, and no rows elsewhere."""
    changes, grid = stage.experiment.changes, stage.past.grid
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
