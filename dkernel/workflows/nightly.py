"""`dkernel nightly`: ingest the inbox, retrain, gate, publish, forecast, score and report."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from distributed import Client

from dkernel.cluster.runner import Progress, Runner
from dkernel.errors import InputError
from dkernel.store.arrays import digest
from dkernel.store.atomic import clear_drafts
from dkernel.store.lock import check_held, locked
from dkernel.store.versions import Version, Versions
from dkernel.workflows.checks import readings_end, recent_quality, troubles
from dkernel.workflows.clusters import ClusterFile, choose_cluster, running
from dkernel.workflows.fitting import excess_failures, fit_fleet, training_window
from dkernel.workflows.fleet import Fleet
from dkernel.workflows.forecast import forecast_path, is_same_store, write_forecast
from dkernel.workflows.hindsight import score_forecasts
from dkernel.workflows.inbox import read_journal, take_in, waiting
from dkernel.workflows.job import Job, JobLike, load_job
from dkernel.workflows.renewal import Renewal
from dkernel.workflows.reporting.sources import Sources
from dkernel.workflows.runs import recorded
from dkernel.workflows.summaries import NightlyFiles
from dkernel.workflows.workspace import work_folder

logger = logging.getLogger(__name__)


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
                version = _update(fleet, tick, runner)
                forecast, no_forecast = _forecast(fleet, version, tick, runner)
                scores = score_forecasts(fleet, stop, files.scores, runner)
            run["error"] = " ".join(filter(None, (no_forecast, excess_failures(version, job)))) or None
            summary = {
                "origin": fleet.grid.time(tick).isoformat(),
                "version": version.name,
                "problem": run["error"],
                "files": read_journal(files.journal),
                "readings_end": fleet.grid.time(stop).isoformat(),
                "quality": troubles(quality),
                "training": {
                    key: version.record[key] for key in ("statuses", "outcomes", "kept", "drifted", "failures")
                },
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


def _update(fleet: Fleet, origin: int, runner: Runner) -> Version:
    """The version to forecast from: a new one, unless the newest was made from these very data."""
    versions, window = Versions(fleet.job.output), training_window(fleet, origin)
    renewal = previous = None
    if names := versions.names():
        newest, previous = versions.open(names[-1]), versions.current()
        made_from = (newest.record["content"], newest.record["stop"])
        # The newest, not the current: a second run must not undo a rollback.
        if made_from == (fleet.content, window.stop) and _is_heir(fleet, newest) and _is_heir(fleet, previous):
            return previous
        if _is_heir(fleet, previous) and previous.record["stop"] <= window.stop:
            renewal = Renewal.of(fleet, window, previous)
        else:
            logger.warning("Version %s is of other settings or later readings, so all is tuned afresh.", previous.name)
    with work_folder(fleet, "nightly", origin, previous and previous.name) as work:
        fitted = fit_fleet(fleet, window, work, runner, renewal, parent=renewal and renewal.previous.name)
        check_held(fleet.job.output)
        return versions.publish(fitted)


def _is_heir(fleet: Fleet, version: Version) -> bool:
    """Whether `version` was trained on this store, with the settings that the job still has."""

    def settings(job: Job) -> tuple[Any, ...]:
        return job.seed, job.kind_name, job.model, job.forecast, job.data.model_dump(exclude={"max_failed"})

    return is_same_store(fleet, version) and settings(Job.model_validate(version.record["job"])) == settings(fleet.job)


def _forecast(fleet: Fleet, version: Version, origin: int, runner: Runner) -> tuple[dict[str, Any] | None, str | None]:
    """The forecast's summary, or why there is none. Weather that came late should not cost the rest."""
    try:
        result = write_forecast(fleet, version, origin, runner)
    except InputError as error:
        return None, f"There is no forecast. {error}"
    return {"path": str(result.path), "rows": result.rows, "sources": result.sources}, None


def _report(fleet: Fleet, quality: pd.DataFrame) -> dict[str, str] | None:
    if not fleet.job.nightly.report:
        return None
    try:
        from dkernel.workflows.report import write_report  # Plotting is slow to import.

        return {"path": str(write_report(Sources(fleet, quality)).path)}
    except Exception as error:  # The forecast is out, and a page about it is not worth a failed night.
        logger.warning("The report was not written: %s", error)
        return {"error": f"{type(error).__name__}: {error}"}
