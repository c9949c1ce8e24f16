"""A night's forecast, and what makes the night a failure."""

from dataclasses import replace
from typing import Any, NamedTuple

from dkernel.cluster.runner import Runner
from dkernel.engine.alerts import Alert, reading_alerts
from dkernel.engine.data_quality import Survey, survey_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast import records
from dkernel.engine.model_io import fleet_for
from dkernel.engine.window import forecast_window
from dkernel.errors import InputError
from dkernel.store.versions import Version
from dkernel.workflows.forecast import write_forecast

_PROBLEMS = ("no_forecast", "covariate_missing", "version_refused")


class NightsForecast(NamedTuple):
    """Its part of the summary if there is one, why the night must exit with 1, the alerts, and the readings' state."""

    summary: dict[str, Any] | None
    problem: str | None
    alerts: list[Alert]
    survey: Survey


def issue_forecast(
    fleet: Fleet,
    version: Version,
    origin: int,
    since: int,
    runner: Runner,
    refusal: str | None,
    *,
    is_look_back: bool = False,
) -> NightsForecast:
    """The night's forecast. If there can be none, the rest of the night still goes on."""
    summary, failures = None, version.record.failures
    try:
        is_due = origin == records.due_origin(fleet)
        own = fleet_for(fleet.job, version) if refusal else fleet
        window = forecast_window(own, [origin], is_live=is_due)
        is_look_back = is_look_back or records.is_look_back(fleet, version, origin, is_due=is_due, is_night=True)
        result, survey = write_forecast(own, version, window, runner, since, is_look_back=is_look_back)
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
            "issued": result.issued,
        }
        alerts, failures = [Alert(**alert) for alert in result.alerts], failures | result.failures
        if not result.issued:
            message = (
                f"The forecast from {result.origin.isoformat()} is a look back: it is too late to issue it, or the "
                f"model has seen later readings. It went to {result.path}, and will not be scored."
            )
            alerts.append(Alert("look_back", "warning", message, 0))
    alerts += [Alert("version_refused", "critical", refusal, 0)] if refusal else []
    problems = [alert.message for alert in alerts if alert.code in _PROBLEMS]
    if excess := fleet.excess_failures(version, failures):
        alerts = [replace(alert, severity="critical") if alert.code == "model_failed" else alert for alert in alerts]
    return NightsForecast(summary, " ".join(filter(None, [*problems, excess])) or None, alerts, survey)
