"""`dkernel train`: tune and fit every meter and group, and publish a model version."""

import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from dkernel.cluster.runner import Progress
from dkernel.engine.connect import ClusterFile, running
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.model_io import none_fitted, publish
from dkernel.engine.readings.screen import log_screened
from dkernel.engine.runs import resumable, spare_disk
from dkernel.engine.window import training_window
from dkernel.engine.workload import fit_seconds
from dkernel.job.schema import JobLike, load_job

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class TrainResult:
    """A published version.

    Attributes
    ----------
    version : str
    path : Path
    statuses : dict
        How many meters were "fitted", and how many fell back as "new", "short", "flat" or "failed".
        Those that the job has ended or excluded are "retired" or "excluded".
    failures : dict
        The reason for each meter that failed.
    groups : int
        The count of groups, the total among them.
    problem : str or None
        Set when more meters failed than ``data.max_failed`` allows, or when the version did not become the current
        one because it has such failures or no fitted meter. The command then exits with 1.
    covariates : dict
        For each covariate, how many meters' models kept it. Empty for a kind that does not select them.
    """

    version: str
    path: Path
    statuses: dict[str, int]
    failures: dict[str, str]
    groups: int
    problem: str | None = None
    covariates: dict[str, int] = field(default_factory=dict)


def train(
    job: JobLike,
    *,
    origin: str | None = None,
    client: "Client | None" = None,
    cluster: ClusterFile | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> TrainResult:
    """Tune and fit every meter and group, and make the result the current version. A bad one never replaces a good.

    Parameters
    ----------
    job : path or Job
    origin : str, default=the end of the readings
        Train as of this time: on the readings that have arrived by then, and mainly for forecasts
        from its time of day.
    client : distributed.Client, optional
        Run on this cluster, whose workers must see the store and the output.
    cluster : path, optional
        Or start the cluster that this file describes.
    workers : int, optional
        Or start a local cluster of this many processes. With none of the three there is one for each CPU, but a job
        of a few seconds runs in this process.
    progress : callable, optional
        Called with a stage's name, its finished tasks and its total.
    """
    fleet = Fleet(load_job(job))
    window = training_window(fleet, fleet.origin(origin))
    if origin is None:
        fleet.warn_of_unused_readings(window.origins[0])
    with resumable(fleet, "train", window.origins) as work:
        with running(client, cluster, workers, progress, fit_seconds(fleet, window)) as runner:
            spare_disk(work, runner)
            fitted = fit_fleet(fleet, window, work, runner)
        version, refusal = publish(fleet, fitted)
    if not refusal and (message := none_fitted(version)):
        logger.warning("%s", message)
    log_screened(version.record.screened)
    fleet.covariates.log_rejected(window.first, window.stop)
    record, problem = version.record, refusal or fleet.excess_failures(version, version.record.failures)
    return TrainResult(
        version.name, version.path, record.statuses, record.failures, len(record.groups), problem, record.covariates
    )
