"""`dkernel profiles`: each meter's typical day, and clusters of meters whose days have one shape."""

import logging
from collections import Counter
from dataclasses import dataclass
from functools import partial
from os import PathLike
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import pyarrow as pa
from distributed import Client

from dkernel.analysis.profiles.clustering import cluster_shapes
from dkernel.cluster.runner import Progress, Runner
from dkernel.engine.connect import ClusterFile, running
from dkernel.engine.fleet import Fleet
from dkernel.engine.readings.screen import log_screened
from dkernel.engine.runs import scratch
from dkernel.engine.tables import read_table, table_path, write_tables
from dkernel.engine.window import training_window
from dkernel.errors import InputError
from dkernel.forecasting.features.periodic_arx import MOST_SLOTS, Inputs
from dkernel.forecasting.fit_series import FEWEST_DAYS
from dkernel.forecasting.reconciliation import TOTAL, Groups
from dkernel.job.schema import Job, JobLike, load_job
from dkernel.store.writer import updating
from dkernel.timegrid import Span
from dkernel.workflows.backtest.command import backtest as run_backtest
from dkernel.workflows.profiles.representatives import representatives
from dkernel.workflows.profiles.tasks import Stage, profile_batch

logger = logging.getLogger(__name__)

_NO_CLUSTER = "none"
_FEW_SHAPES = 1000


@dataclass(frozen=True)
class ProfilesResult:
    """Written profiles and clusters.

    Attributes
    ----------
    path : Path
    clusters : pandas.Series
        By meter, from 1 for the largest. Missing for a meter with no profile.
    statuses : dict
        How many meters were "fitted" or "unstable", and how many have no profile, and why.
    shapes : pandas.DataFrame
        The typical profiles, in the load's unit: a row for each meter that has one, and a column
        for each local time of day.
    scores : pandas.DataFrame
        By count of clusters tried: ``davies_bouldin``, ``silhouette``, ``stability`` and ``chosen``.
    representatives : pandas.DataFrame
        ``group, rank, meter, weight, constant, explained``.
    temperature : str or None
        The covariate whose heating and cooling were removed.
    thresholds : tuple of float
        Where heating and cooling begin, in its unit.
    comparison : pandas.DataFrame or None
        The backtest's scores of the total, "without clusters" and "with clusters".
    """

    path: Path
    clusters: pd.Series
    statuses: dict[str, int]
    shapes: pd.DataFrame
    scores: pd.DataFrame
    representatives: pd.DataFrame
    temperature: str | None
    thresholds: tuple[float, float]
    comparison: pd.DataFrame | None

    def read(self) -> pd.DataFrame:
        """The table ``meter, cluster, status``."""
        return read_table(self.path)


def profiles(
    job: JobLike,
    *,
    output: str | PathLike[str] | None = None,
    backtest: bool = False,
    client: Client | None = None,
    cluster: ClusterFile | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> ProfilesResult:
    """Find each meter's typical daily profile, free of weather and season, and cluster their shapes.

    Parameters
    ----------
    job : path or Job
    output : path, optional
        A .parquet or .csv file for the clusters, which also go to profiles.parquet in the job's output folder.
    backtest : bool
        Then backtest the total with and without the clusters as groups.
    client, cluster, workers, progress
        See `train`.
    """
    job = load_job(job)
    settings, copy = job.profiles, None if output is None else table_path(output)
    if backtest and not (settings.attribute and job.backtest.start):
        raise InputError('--backtest needs attribute = "cluster" under [profiles], and a start under [backtest].')
    covariates = tuple(dict.fromkeys([*job.data.covariates, *filter(None, [settings.temperature])]))
    others = tuple(name for name in job.data.group_by if name != settings.attribute)
    fleet = Fleet(job.with_keys("data", covariates=covariates, group_by=others))
    grid, meters = fleet.grid, fleet.store.meters
    if grid.slots > MOST_SLOTS:
        raise InputError(
            f"Profiles need steps of 5min or more, and the store has {Span(grid.step)}. Ingest coarser readings."
        )
    window = training_window(fleet, _end(fleet))
    inputs = Inputs.of(window.plan, settings.temperature, settings.heating_below, settings.cooling_above)
    batches = fleet.batches(fleet.batch_size(len(meters)))

    with scratch(job.output) as work, running(client, cluster, workers, progress) as runner:
        parts = runner.run("fit profiles", partial(profile_batch, Stage(window, inputs, job.seed, work)), batches)
        log_screened(sum((screened for _, _, screened in parts), Counter()))
        fleet.covariates.log_rejected(window.first, window.stop)
        statuses = [status for part, _, _ in parts for status in part]
        statuses = [status if sign else "excluded" for status, sign in zip(statuses, fleet.signs, strict=True)]
        times = [f"{second // 3600:02d}:{second // 60 % 60:02d}" for second in np.arange(grid.slots) * grid.step]
        shapes = pd.DataFrame(np.vstack([part for _, part, _ in parts]), pd.Index(meters, name="meter"), times).dropna()
        clusters, scores = _cluster(shapes, job, runner)
        clusters = clusters.reindex(meters)
        labels = clusters.astype("string").fillna(_NO_CLUSTER).astype(object)
        attributes = {name: fleet.store.attributes[name].reindex(meters).fillna("").tolist() for name in others}
        groups = Groups.of(
            len(meters), attributes | {settings.attribute or "cluster": labels.tolist()}, True, fleet.signs
        )
        chosen = representatives(work, batches, groups, settings.representatives, runner)

        table = pd.DataFrame({"meter": meters, "cluster": clusters.array, "status": statuses})
        files = {"shapes": shapes.reset_index(), "scores": scores.reset_index(), "representatives": chosen}
        outputs = {job.output / f"profiles-{name}.parquet": content for name, content in files.items()}
        outputs |= dict.fromkeys(filter(None, (job.output / "profiles.parquet", copy)), table)
        for path, content in outputs.items():
            write_tables(path, [pa.Table.from_pandas(content, preserve_index=False)], grid.timezone)
        if settings.attribute:
            with updating(job.store, "profiles") as writer:
                writer.add_attributes(labels.to_frame(settings.attribute))
        comparison = _compare(job, others, runner) if backtest else None
    path, thresholds = copy or job.output / "profiles.parquet", (inputs.heating_below, inputs.cooling_above)
    tally = dict(Counter(statuses))
    return ProfilesResult(path, clusters, tally, shapes, scores, chosen, inputs.temperature, thresholds, comparison)


def _end(fleet: Fleet) -> int:
    """Clusters that become groups stop at the backtest's start, so that it does not score what they have seen."""
    settings, start = fleet.job.profiles, fleet.job.backtest.start
    tested = fleet.origin(start, "backtest.start") if settings.attribute and start else None
    end = tested if tested is not None and settings.end is None else fleet.origin(settings.end, "profiles.end")
    if settings.attribute and (settings.end is None if tested is None else end > tested):
        logger.warning(
            "These clusters have seen readings that a backtest may score. To prevent that, set backtest.start "
            "and no later profiles.end."
        )
    return end


def _cluster(shapes: pd.DataFrame, job: Job, runner: Runner) -> tuple[pd.Series, pd.DataFrame]:
    if shapes.empty:
        raise InputError(f"No meter has the {FEWEST_DAYS} days of varying readings that a profile needs. Ingest more.")
    count = job.profiles.clusters
    # A few shapes are clustered sooner than the workers import scikit-learn.
    mapper = partial(runner.run, "try counts of clusters") if len(shapes) > _FEW_SHAPES else map
    labels, scores = cluster_shapes(shapes.to_numpy(), None if isinstance(count, str) else count, job.seed, mapper)
    return pd.Series(labels, shapes.index, "Int64", "cluster"), scores


def _compare(job: Job, others: tuple[str, ...], runner: Runner) -> pd.DataFrame:
    rows = {}
    for name, group_by in {"without clusters": others, "with clusters": (*others, job.profiles.attribute)}.items():
        with scratch(job.output) as work:
            trial = job.with_keys("data", group_by=group_by, total=True).model_copy(update={"output": work})
            scores = run_backtest(trial, compare=(), client=cast("Client", runner)).scores
            rows[name] = scores.loc[[TOTAL]]
    return pd.concat(rows).droplevel(1).drop(columns="level")
