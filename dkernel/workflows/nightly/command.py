"""`dkernel nightly`: ingest the inbox, retrain, gate, publish, forecast, score and report."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from distributed import Client

from dkernel.cluster.runner import Progress, Runner
from dkernel.engine.alerts import Alert, in_order, reading_alerts
from dkernel.engine.connect import ClusterFile, choose_cluster, running
from dkernel.engine.data_quality import Survey, survey_fleet
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fit.nightly import Retraining
from dkernel.engine.fleet import Fleet
from dkernel.engine.model_io import incompatibility
from dkernel.engine.runs import recorded, work_folder
from dkernel.engine.summaries import NightlyFiles
from dkernel.engine.window import training_window
from dkernel.errors import InputError, describe
from dkernel.job.schema import Job, JobLike, load_job
from dkernel.store.arrays import digest
from dkernel.store.atomic import clear_drafts, write_json
from dkernel.store.lock import check_held, locked
from dkernel.store.versions import Version, Versions
from dkernel.workflows.forecast import forecast_path, write_forecast
from dkernel.workflows.nightly.alerts import file_alerts, is_same_night, no_readings_alert, origin_alerts
from dkernel.workflows.nightly.inbox import read_journal, take_in, waiting
from dkernel.workflows.nightly.scoring import score_forecasts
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
    alerts : list of dict
        Those of the summary and, if there was nothing new, one that says so.
    """

    path: Path
    summary: dict[str, Any]
    changed: bool
    alerts: list[dict[str, Any]] = field(default_factory=list)

    @property
    def version(self) -> str:
        """The version that the forecast came from."""
        return self.summary["version"]

    @property
    def problem(self) -> str | None:
        """Why the night needs attention: too many meters failed, a covariate was missing, or there is no forecast."""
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
            return _nothing_new(job, done, files)
        with recorded(job.output, "nightly") as run:
            clear_drafts(files.folder)
            arriving = take_in(job, arrived, files.journal) if arrived else []
            fleet, taken, earlier = Fleet(job), read_journal(files.journal), files.earlier()
            grid, tick, known_end = fleet.grid, _origin(fleet, origin), _known_end(fleet, earlier)
            # Alerts cover whatever has come since the last night, and at least the last day.
            starts = [grid.tick(file["start"], "start") for file in taken if "start" in file]
            since = min(min(tick, fleet.end) - grid.slots, known_end or tick, *starts)
            with running(client, cluster, workers, progress) as runner:
                version, retuned = _update(fleet, tick, runner)
                forecast = _forecast(fleet, version, tick, since, runner)
                scores = score_forecasts(fleet, forecast.survey, files.scores, runner)
            alerts = [*file_alerts(taken, arriving), *origin_alerts(fleet, tick, taken, earlier, known_end)]
            training = {key: getattr(version.record, key) for key in _TRAINING_KEYS}
            run["error"] = forecast.problem
            summary = {
                "origin": grid.time(tick).isoformat(),
                "version": version.name,
                "problem": forecast.problem,
                "alerts": in_order([*alerts, *forecast.alerts]),
                "files": taken,
                "readings_end": grid.time(fleet.end).isoformat(),
                "latest_reading": grid.time(fleet.store.stop).isoformat(),
                "quality": forecast.survey.troubles(),
                "training": training | {"retuned_because": retuned},
                "forecast": forecast.summary,
                "scores": scores,
                "pruned": Versions(job.output).prune(job.nightly.keep),
                "key": _night_key(fleet, tick, version),
            }
            summary = files.write(forecast_path(fleet, tick).stem, summary, lambda: _report(fleet, forecast.survey))
    return NightlyResult(files.latest, summary, True, summary["alerts"])


def _nothing_new(job: Job, summary: dict[str, Any], files: NightlyFiles) -> NightlyResult:
    """A second run changes no file. A night later, the summary and the report gain the alert that nothing has come."""
    others = [Alert(**alert) for alert in summary.get("alerts", []) if alert["code"] != "no_new_readings"]
    alerts = in_order([no_readings_alert(job, summary["readings_end"]), *others])
    if not is_same_night(summary) and alerts != summary.get("alerts"):
        write_json(files.latest, summary := summary | {"alerts": alerts})
        _report(Fleet(job), None)
    return NightlyResult(files.latest, summary, False, alerts)


def _known_end(fleet: Fleet, earlier: list[dict[str, Any]]) -> int | None:
    """Where the readings ended on the last night, or failing that at the last `train`."""
    if earlier:
        return int(pd.Timestamp(earlier[-1]["readings_end"]).timestamp() - fleet.grid.phase) // fleet.grid.step
    versions = Versions(fleet.job.output)
    return versions.current().record.stop + fleet.grid.steps(fleet.job.forecast.delay) if versions.names() else None


def _origin(fleet: Fleet, when: str | None) -> int:
    rule = fleet.job.nightly.origin
    if when is None and rule != "readings":
        when = str(pd.Timestamp.now(fleet.grid.timezone).date() + pd.Timedelta(days=int(rule == "tomorrow")))
    return fleet.origin(when or fleet.grid.time(fleet.end).isoformat())


def _night_key(fleet: Fleet, origin: int, version: Version) -> str:
    return digest(fleet.job.model_dump(mode="json"), fleet.content, origin, version.name)


def _already_done(job: Job, origin: str | None, files: NightlyFiles) -> dict[str, Any] | None:
    """The latest summary, if a run now would only repeat it."""
    summary, versions = files.read(), Versions(job.output)
    if summary is None or files.journal.exists() or not versions.names():
        return None
    fleet = Fleet(job)
    tick = _origin(fleet, origin)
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


class _Forecast(NamedTuple):
    summary: dict[str, Any] | None
    problem: str | None
    alerts: list[Alert]
    survey: Survey


def _forecast(fleet: Fleet, version: Version, origin: int, since: int, runner: Runner) -> _Forecast:
    """The night's forecast. If there can be none, the rest of the night still goes on."""
    summary, failures = None, version.record.failures
    try:
        result, survey = write_forecast(fleet, version, origin, runner, since)
    except InputError as error:
        survey = survey_fleet(fleet, runner)
        alerts = [
            Alert("no_forecast", "critical", f"There is no forecast. {error}", 0),
            *reading_alerts(fleet, survey, since),
        ]
    else:
        summary = {
            "path": str(result.path),
            "rows": result.rows,
            "sources": result.sources,
            "failures": result.failures,
        }
        alerts, failures = [Alert(**alert) for alert in result.alerts], failures | result.failures
    problems = [alert.message for alert in alerts if alert.code in ("no_forecast", "covariate_missing")]
    if excess := fleet.excess_failures(version, failures):
        alerts = [replace(alert, severity="critical") if alert.code == "model_failed" else alert for alert in alerts]
    return _Forecast(summary, " ".join(filter(None, [*problems, excess])) or None, alerts, survey)


def _report(fleet: Fleet, survey: Survey | None) -> dict[str, str] | None:
    if not fleet.job.nightly.report:
        return None
    try:
        from dkernel.workflows.report.command import write_report  # Plotting is slow to import.

        return {"path": str(write_report(Sources(fleet, survey)).path)}
    except Exception as error:  # The forecast is out, and a page about it is not worth a failed night.
        logger.warning("The report was not written: %s", error)
        return {"error": describe(error)}
