"""Telling a monitor how a night went: the user's command for alerts, and a Prometheus text file."""

import json
import logging
import shlex
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from typing import Any, get_args

from dkernel.engine.alerts import Alert, Severity
from dkernel.engine.health import issued_at
from dkernel.job.schema import Job
from dkernel.store.files.atomic import draft

logger = logging.getLogger(__name__)

_COMMAND_SECONDS = 120
_HELP = {
    "night_success": "1 if the last night exited with 0.",
    "night_finished_timestamp_seconds": "When the last night ended.",
    "night_duration_seconds": "How long it took.",
    "forecast_issued_timestamp_seconds": "When the latest forecast was issued.",
    "readings_end_timestamp_seconds": "Where the fleet's readings end.",
    "alerts": "The night's alerts, by severity.",
    "alert": "The meters, files or covariates that each alert concerns, and at least 1.",
    "files": "The files of the inbox, by what became of them.",
    "meters": "The meters of the night's version, by status.",
    "forecast_meters": "The meters that have a row of the forecast from each source.",
    "median_mae": "The median MAE over the meters, of the latest forecast that was scored.",
    "median_rmse": "The same for the RMSE.",
}

Sample = tuple[str, dict[str, str], float]


def notify(job: Job, summary: dict[str, Any], seconds: float) -> list[Alert]:
    """Run the job's command if there is an alert for it, and write its metrics. Returns an alert for each failure."""
    settings, failures = job.nightly, list[Alert]()
    wanted = get_args(Severity)[: get_args(Severity).index(settings.alert_severity) + 1]
    is_needed = any(alert["severity"] in wanted for alert in summary["alerts"])
    if settings.on_alert and is_needed and (error := _run(job, summary)):
        message = f"nightly.on_alert, {shlex.join(settings.on_alert[:1])}, {error} Nobody may have been told."
        failures.append(Alert("monitoring_failed", "critical", message, 0))
    if settings.metrics_file:
        try:
            with draft(settings.metrics_file, suffix=".tmp") as path:  # A collector reads every *.prom.
                alerts = [*summary["alerts"], *map(vars, failures)]
                path.write_text(_exposition(job, summary | {"alerts": alerts}, seconds), encoding="utf-8")
        except OSError as failure:
            message = f"nightly.metrics_file was not written: {failure}. Check the path and its permissions."
            failures.append(Alert("monitoring_failed", "critical", message, 0))
    for alert in failures:
        logger.warning("%s", alert.message)
    return failures


def _run(job: Job, summary: dict[str, Any]) -> str | None:
    """What went wrong with the command, if anything."""
    try:
        # Its output goes to the night's log. A pipe would keep the night waiting for anything that it leaves running.
        status = subprocess.run(
            job.nightly.on_alert,
            input=json.dumps(summary, indent=1).encode(),
            cwd=job.nightly.alert_folder,
            timeout=_COMMAND_SECONDS,
        ).returncode
    except subprocess.TimeoutExpired:
        return f"was stopped after {_COMMAND_SECONDS} seconds."
    except (OSError, ValueError) as error:
        return f"could not be started: {error}."
    return f"exited with {status}; its output is in the night's log." if status else None


def _exposition(job: Job, summary: dict[str, Any], seconds: float) -> str:
    lines, described = [], set()
    for name, labels, value in _samples(job, summary, seconds):
        if name not in described:
            lines += [f"# HELP dkernel_{name} {_HELP[name]}", f"# TYPE dkernel_{name} gauge"]
            described.add(name)
        pairs = ",".join(f'{key}="{_escaped(text)}"' for key, text in {"output": str(job.output), **labels}.items())
        lines.append(f"dkernel_{name}{{{pairs}}} {value:.15g}")
    return "\n".join(lines) + "\n"


def _samples(job: Job, summary: dict[str, Any], seconds: float) -> Iterator[Sample]:
    """A night that failed has only the first few."""
    yield "night_success", {}, not summary["problem"]
    yield "night_finished_timestamp_seconds", {}, round(time.time())
    yield "night_duration_seconds", {}, round(seconds, 1)
    if issued := issued_at(job.output):
        yield "forecast_issued_timestamp_seconds", {}, round(issued.timestamp())
    severities, sizes = Counter(alert["severity"] for alert in summary["alerts"]), Counter[tuple[str, str]]()
    yield from (("alerts", {"severity": severity}, severities[severity]) for severity in get_args(Severity))
    for alert in summary["alerts"]:
        sizes[alert["code"], alert["severity"]] += max(alert["count"], 1)
    yield from (("alert", {"code": code, "severity": severity}, size) for (code, severity), size in sizes.items())
    if "readings_end" not in summary:
        return
    yield "readings_end_timestamp_seconds", {}, datetime.fromisoformat(summary["readings_end"]).timestamp()
    files = Counter("held" if f.get("held") else "rejected" if "reason" in f else "ingested" for f in summary["files"])
    yield from (("files", {"outcome": outcome}, files[outcome]) for outcome in ("ingested", "held", "rejected"))
    yield from (("meters", {"status": status}, count) for status, count in summary["training"]["statuses"].items())
    sources = summary["forecast"]["sources"] if summary["forecast"] else {}
    yield from (("forecast_meters", {"source": source}, count) for source, count in sources.items())
    for score in [score for score in summary["scores"] if score["meters"]][-1:]:
        yield from ((name, {}, score[name]) for name in ("median_mae", "median_rmse"))


def _escaped(text: str) -> str:
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
