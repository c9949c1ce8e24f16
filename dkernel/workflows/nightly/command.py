"""`dkernel nightly`: ingest the inbox, retrain, gate, publish, forecast, score and report."""

import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd
from distributed import Client

from dkernel.cluster.runner import Progress, Runner
from dkernel.engine.alerts import Alert, in_order
from dkernel.engine.connect import ClusterFile, choose_cluster, running
from dkernel.engine.data_quality import Survey
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.records import LOOK_BACKS, due_origin, forecast_path
from dkernel.engine.runs import read_runs, recorded
from dkernel.engine.summaries import NightlyFiles, stamped
from dkernel.engine.tables import check_table
from dkernel.errors import InputError, RunError, describe
from dkernel.job.schema import Job, JobLike, load_job
from dkernel.store.files.arrays import digest
from dkernel.store.files.atomic import clear_drafts, write_json
from dkernel.store.files.lock import locked
from dkernel.store.integrity import check_version
from dkernel.store.versions import Version, Versions
from dkernel.workflows.nightly.alerts import file_alerts, is_same_night, no_readings_alert, origin_alerts
from dkernel.workflows.nightly.inbox import read_journal, take_in, waiting
from dkernel.workflows.nightly.issuing import issue_forecast
from dkernel.workflows.nightly.look_back import is_past, look_back
from dkernel.workflows.nightly.models import update_models
from dkernel.workflows.nightly.monitoring import notify
from dkernel.workflows.nightly.pruning import prune_files
from dkernel.workflows.nightly.scoring import score_forecasts
from dkernel.workflows.report.sources import Sources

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
        """Why the night needs attention: too many failures, a refused version, a missing covariate, or no forecast."""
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
        Train and forecast as of this time. If the current version has seen later readings, the forecast and the
        summary go to look-backs/, and nothing else changes.
    client, cluster, workers, progress
        See `train`.
    """
    job, started = load_job(job), time.monotonic()
    files = NightlyFiles(job.output)
    try:
        with locked(job.output, "nightly"):
            if origin is not None and is_past(job, origin):
                with running(client, cluster, workers, progress) as runner:
                    return _looked_back(Fleet(job), origin, runner)
            if done := _already_done(job, origin, files):
                choose_cluster(client, cluster, workers)
                return _nothing_new(job, done, files, started)
            with recorded(job.output, "nightly") as run:
                choose_cluster(client, cluster, workers)
                summary = _night(job, origin, files, partial(running, client, cluster, workers, progress))
                run["error"] = summary["problem"]
            return _notified(job, summary, files, started, changed=True)
    except Exception as error:
        problem = str(error) if isinstance(error, InputError | RunError) else describe(error)
        alerts = in_order([Alert("night_failed", "critical", f"The night failed. {problem}", 0)])
        notify(job, stamped({"problem": problem, "alerts": alerts}), time.monotonic() - started)
        raise


def _night(
    job: Job, origin: str | None, files: NightlyFiles, connect: Callable[[], AbstractContextManager[Runner]]
) -> dict[str, Any]:
    """Do a night's work, and write its summary."""
    clear_drafts(files.folder)
    with ExitStack() as stack:
        connected = cache(lambda: stack.enter_context(connect()))
        arriving = take_in(job, arrived, files.journal, connected) if (arrived := waiting(job)) else []
        fleet, taken, earlier = Fleet(job), read_journal(files.journal), files.earlier()
        grid, tick, known_end = fleet.grid, _origin(fleet, origin), _known_end(fleet, earlier)
        if origin is None and job.nightly.origin == "readings":
            fleet.warn_of_unused_readings(tick)
        # Alerts cover whatever has come since the last night, and at least the last day.
        starts = [grid.tick(file["start"], "start") for file in taken if "start" in file]
        since = min(min(tick, fleet.end) - grid.slots, known_end or tick, *starts)
        runner = connected()
        update = update_models(fleet, tick, runner)
        version = Versions(job.output).current() if update.refusal else update.version
        forecast = issue_forecast(fleet, version, tick, since, runner, update.refusal)
        scores, unscored = score_forecasts(fleet, forecast.survey, files.scores, runner)
    alerts = [*file_alerts(taken, arriving), *origin_alerts(fleet, tick, taken, earlier, known_end)]
    summary = {
        "origin": grid.time(tick).isoformat(),
        "version": version.name,
        "problem": forecast.problem,
        "alerts": in_order([*alerts, *update.alerts, *forecast.alerts, *unscored]),
        "files": taken,
        "readings_end": grid.time(fleet.end).isoformat(),
        "latest_reading": grid.time(fleet.store.stop).isoformat(),
        "quality": forecast.survey.troubles(),
        "training": update.summary,
        "forecast": forecast.summary,
        "scores": scores,
        "pruned": Versions(job.output).prune(job.nightly.keep),
        "pruned_files": prune_files(fleet, tick),
        "key": _night_key(fleet, tick, version),
    }
    return files.write(forecast_path(fleet, tick).stem, summary, lambda: _report(fleet, forecast.survey))


def _looked_back(fleet: Fleet, origin: str, runner: Runner) -> NightlyResult:
    tick = fleet.origin(origin)
    summary, path = look_back(fleet, tick, runner), forecast_path(fleet, tick, LOOK_BACKS).with_suffix(".json")
    write_json(path, summary)
    return NightlyResult(path, summary, True, summary["alerts"])


def _notified(
    job: Job, summary: dict[str, Any], files: NightlyFiles, started: float, *, changed: bool
) -> NightlyResult:
    """Tell the monitors. If that fails, the latest summary says so."""
    if failures := notify(job, summary, time.monotonic() - started):
        summary = summary | {"alerts": [*in_order(failures), *summary["alerts"]]}
        write_json(files.latest, summary)
    return NightlyResult(files.latest, summary, changed, summary["alerts"])


def _nothing_new(job: Job, summary: dict[str, Any], files: NightlyFiles, started: float) -> NightlyResult:
    """A second run changes no file. A night later, the alert that nothing has come is written and sent."""
    earlier = summary.get("alerts", [])
    others = [Alert(**alert) for alert in earlier if alert["code"] not in ("no_new_readings", "monitoring_failed")]
    alerts = in_order([no_readings_alert(job, summary["readings_end"]), *others])
    if is_same_night(summary):
        return NightlyResult(files.latest, summary, False, alerts)
    if alerts != earlier:
        write_json(files.latest, summary := summary | {"alerts": alerts})
        _report(Fleet(job), None)
    return _notified(job, summary, files, started, changed=False)


def _known_end(fleet: Fleet, earlier: list[dict[str, Any]]) -> int | None:
    """Where the readings ended on the last night, or failing that at the last `train`."""
    if earlier:
        return int(pd.Timestamp(earlier[-1]["readings_end"]).timestamp() - fleet.grid.phase) // fleet.grid.step
    try:
        record = Versions(fleet.job.output).current().record
    except InputError:  # There is no version, or a damaged one, which the night reports.
        return None
    delay = fleet.job.forecast.delay
    return record.stop if fleet.job.forecast.gate_closure else int(fleet.grid.after(record.stop, delay)[0])


def _origin(fleet: Fleet, when: str | None) -> int:
    return fleet.origin(when or fleet.grid.time(due_origin(fleet)).isoformat())


def _night_key(fleet: Fleet, origin: int, version: Version) -> str:
    return digest(fleet.inputs, origin, version.name)


def _already_done(job: Job, origin: str | None, files: NightlyFiles) -> dict[str, Any] | None:
    """The latest summary, if a run now would only repeat it."""
    summary, nights = files.read(), [run for run in read_runs(job.output) if run["command"] == "nightly"]
    if summary is None or files.journal.exists():
        return None
    if nights and (nights[-1]["outcome"] not in ("done", "failed") or nights[-1]["error"] != summary["problem"]):
        return None  # A run has failed since, and only a whole night can show that all is well again.
    try:
        fleet, version = Fleet(job), Versions(job.output).current()
        tick = _origin(fleet, origin)
        if waiting(job) or summary["key"] != _night_key(fleet, tick, version):
            return None
        check_version(version.path)
        if summary["forecast"]:
            check_table(Path(summary["forecast"]["path"]))
    except (InputError, FileNotFoundError):  # The night mends it, or meets it again and records it.
        return None
    return summary


def _report(fleet: Fleet, survey: Survey | None) -> dict[str, str] | None:
    if not fleet.job.nightly.report:
        return None
    try:
        from dkernel.workflows.report.command import write_report  # Plotting is slow to import.

        return {"path": str(write_report(Sources(fleet, survey)).path)}
    except Exception as error:  # The forecast is out, and a page about it is not worth a failed night.
        logger.warning("The report was not written: %s", error)
        return {"error": describe(error)}
