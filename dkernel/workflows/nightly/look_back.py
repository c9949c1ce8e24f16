"""A night for an origin that the current version has passed. The job's state must not go back with it."""

from typing import Any

from dkernel.cluster.runner import Runner
from dkernel.engine.alerts import in_order
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.records import by_origin, forecast_path
from dkernel.engine.runs import scratch
from dkernel.engine.summaries import stamped
from dkernel.engine.window import training_window
from dkernel.errors import InputError
from dkernel.job.schema import Job
from dkernel.store.versions import Versions
from dkernel.workflows.nightly.issuing import issue_forecast
from dkernel.workflows.nightly.models import Update

_UNSAVED = "none"


def is_past(job: Job, origin: str) -> bool:
    """Whether the current version has seen readings that `origin` would not have had, and the store still has them.

    Until a later forecast has been issued the job is not live, and nights may replay its history.
    """
    try:
        fleet, stop = Fleet(job), Versions(job.output).current().record.stop
        path = forecast_path(fleet, tick := fleet.origin(origin))
        is_live = any(other > path for other in by_origin(path.parent).values())
        return is_live and fleet.cutoff(tick) < stop <= fleet.end
    except InputError:  # An ordinary night mends it, or meets it again and records it.
        return False


def look_back(fleet: Fleet, origin: int, runner: Runner) -> dict[str, Any]:
    """Train and forecast as of `origin`, with models that are not kept. Returns the summary."""
    grid = fleet.grid
    with scratch(fleet.job.output) as work:
        version = fit_fleet(fleet, training_window(fleet, origin), work, runner)
        forecast = issue_forecast(fleet, version, origin, origin - grid.slots, runner, None, is_look_back=True)
    summary: dict[str, Any] = {
        "origin": grid.time(origin).isoformat(),
        "version": _UNSAVED,
        "problem": forecast.problem,
        "alerts": in_order(forecast.alerts),
        "readings_end": grid.time(fleet.end).isoformat(),
        "latest_reading": grid.time(fleet.store.stop).isoformat(),
        "quality": forecast.survey.troubles(),
        "training": Update(version).summary | {"version": _UNSAVED},
        "forecast": forecast.summary,
    }
    return stamped(summary | {"files": [], "scores": [], "pruned": [], "pruned_files": {}, "report": None})
