"""`dkernel nightly`: ingest the inbox, retrain, gate, publish, forecast, score and report."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from distributed import Client

from dkernel.cluster.runner import Progress, Runner
from dkernel.engine.connect import ClusterFile, choose_cluster, running
from dkernel.engine.data_quality import readings_end, recent_quality, troubles
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fit.nightly import Retraining
from dkernel.engine.fleet import Fleet
from dkernel.engine.model_io import incompatibility
from dkernel.engine.runs import recorded, work_folder
from dkernel.engine.window import training_window
from dkernel.errors import InputError, describe
from dkernel.job.schema import Job, JobLike, load_job
from dkernel.store.arrays import digest
from dkernel.store.atomic import clear_drafts
from dkernel.store.lock import check_held, locked
from dkernel.store.versions import Version, Versions
from dkernel.workflows.forecast import forecast_path, write_forecast
from dkernel.workflows.nightly.inbox import read_journal, take_in, waiting
from dkernel.workflows.nightly.scoring import score_forecasts
from dkernel.workflows.nightly.summaries import NightlyFiles
from dkernel.workflows.report.sources import Sources

logger = logging.getLogger(__name__)

_TRAINING_KEYS = ("statuses", "outcomes", "kept", "drifted", "failures")


@dataclass(frozen=True)
class NightlyResult:
    """A night's work.

    Attributes
    ----------
    path : Path
        The JSON summary.
    summary : dict
        Its content.
    changed : bool
        False if there was nothing new, and this is the summary of the run before.
    """

    path: Path
    summary: dict[str, Any]
    changed: bool

    @property
    def version(self) -> str:
        """The version that the forecast came from."""
        return self.summary["version"]

    @property
    def problem(self) -> str | None:
        """Why the night needs attention: too many meters failed, or there is no forecast."""
        return self.summary["problem"]


def nightly(
    job: JobLike,
    *,
    origin: str | None = None,
    client: Client | None = None,
    cluster: ClusterFile | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> NightlyResult:
    """Ingest the inbox, bring the models up to date, forecast, and score earlier forecasts.

    With nothing new, it changes nothing. If interrupted, it resumes from its finished batches.

    Parameters
    ----------
    job : path or Job
    origin : str, default=as ``nightly.origin`` says
        Train and forecast as of this time.
    client, cluster, workers, progress
        See `train`.
    """
    job = load_job(job)
    choose_cluster(client, cluster, workers)
    files = NightlyFiles(job.output)
    with locked(job.output, "nightly"):
        arrived = waiting(job)
        if not arrived and (done := _already_done(job, origin, files)):
            return NightlyResult(files.latest, done, changed=False)
        with recorded(job.output, "nightly") as run:
            clear_drafts(files.folder)
            if arrived:
                take_in(job, arrived, files.journal)
            fleet = Fleet(job)
            stop = readings_end(fleet)
            tick = _origin(fleet, origin, stop)
            with running(client, cluster, workers, progress) as runner:
                quality = recent_quality(fleet, stop, runner)
                version, retuned = _update(fleet, tick, runner)
                forecast, problem = _forecast(fleet, version, tick, runner)
                scores = score_forecasts(fleet, stop, files.scores, runner)
            run["error"] = problem
            summary = {
                "origin": fleet.grid.time(tick).isoformat(),
                "version": version.name,
                "problem": run["error"],
                "files": read_journal(files.journal),
                "readings_end": fleet.grid.time(stop).isoformat(),
                "quality": troubles(quality),
                "training": {key: getattr(version.record, key) for key in _TRAINING_KEYS}
                | {"retuned_because": retuned},
                "forecast": forecast,
                "scores": scores,
                "pruned": Versions(job.output).prune(job.nightly.keep),
                "key": _night_key(fleet, tick, version),
            }
            summary = files.write(forecast_path(fleet, tick).stem, summary, lambda: _report(fleet, quality))
    return NightlyResult(files.latest, summary, changed=True)


def _origin(fleet: Fleet, when: str | None, stop: int) -> int:
    rule = fleet.job.nightly.origin
    if when is None and rule != "readings":
        when = str(pd.Timestamp.now(fleet.grid.timezone).date() + pd.Timedelta(days=int(rule == "tomorrow")))
    return fleet.origin(when or fleet.grid.time(stop).isoformat())


def _night_key(fleet: Fleet, origin: int, version: Version) -> str:
    return digest(fleet.job.model_dump(mode="json"), fleet.content, origin, version.name)


def _already_done(job: Job, origin: str | None, files: NightlyFiles) -> dict[str, Any] | None:
    """The latest summary, if a run now would only repeat it."""
    summary, versions = files.read(), Versions(job.output)
    if summary is None or files.journal.exists() or not versions.names():
        return None
    fleet = Fleet(job)
    tick = _origin(fleet, origin, readings_end(fleet))
    is_whole = summary["forecast"] is None or forecast_path(fleet, tick).exists()
    return summary if is_whole and summary["key"] == _night_key(fleet, tick, versions.current()) else None


def _update(fleet: Fleet, origin: int, runner: Runner) -> tuple[Version, str | None]:
    """The version to forecast from, which is new unless the data are not, and why all was retuned if it was."""
    versions, window = Versions(fleet.job.output), training_window(fleet, origin)
    retraining = previous = reason = None
    if names := versions.names():
        newest, previous = versions.open(names[-1]), versions.current()
        made_from = (newest.record.content, newest.record.stop)
        # The newest, not the current: a second run must not undo a rollback.
        obstacle = incompatibility(fleet, previous)
        if made_from == (fleet.content, window.stop) and not (obstacle or incompatibility(fleet, newest)):
            return previous, None
        if obstacle or previous.record.stop > window.stop:
            reason = f"Version {previous.name} {obstacle or 'has seen later readings'}, so every series was retuned."
            logger.warning("%s", reason)
        else:
            retraining = Retraining.of(fleet, window, previous)
    with work_folder(fleet, "nightly", origin, previous and previous.name) as work:
        fitted = fit_fleet(fleet, window, work, runner, retraining)
        check_held(fleet.job.output)
        return versions.publish(fitted), reason


def _forecast(fleet: Fleet, version: Version, origin: int, runner: Runner) -> tuple[dict[str, Any] | None, str | None]:
    """The forecast's summary, if there is one, and any problem. Weather that came late should not cost the rest."""
    try:
        result = write_forecast(fleet, version, origin, runner)
    except InputError as error:
        return (
            None,
            f"There is no forecast. {error} {fleet.excess_failures(version, version.record.failures) or ''}".rstrip(),
        )
    summary = {"path": str(result.path), "rows": result.rows, "sources": result.sources, "failures": result.failures}
    return summary, fleet.excess_failures(version, version.record.failures | result.failures)


def _report(fleet: Fleet, quality: pd.DataFrame) -> dict[str, str] | None:
    if not fleet.job.nightly.report:
        return None
    try:
        from dkernel.workflows.report.command import write_report  # Plotting is slow to import.

        return {"path": str(write_report(Sources(fleet, quality)).path)}
    except Exception as error:  # The forecast is out, and a page about it is not worth a failed night.
        logger.warning("The report was not written: %s", error)
        return {"error": describe(error)}
