"""`dkernel forecast`: forecast from the current model version."""

import logging
from dataclasses import dataclass, field
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from dkernel.cluster.runner import Progress, Runner
from dkernel.engine.alerts import covariate_alerts, in_order, model_alerts, reading_alerts, version_alerts
from dkernel.engine.connect import ClusterFile, running
from dkernel.engine.data_quality import Survey
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast import records
from dkernel.engine.forecast.driver import forecast_fleet
from dkernel.engine.forecast.output import ForecastTable
from dkernel.engine.forecast.records import LAST_FORECAST, LOOK_BACKS, due_origin, forecast_path, has_hindsight
from dkernel.engine.forecast.views import refuse_missing_covariates
from dkernel.engine.model_io import fleet_for
from dkernel.engine.runs import scratch, spare_disk
from dkernel.engine.tables import copy_table, read_table, table_path
from dkernel.engine.window import Window, forecast_window
from dkernel.engine.workload import forecast_seconds
from dkernel.errors import InputError
from dkernel.forecasting.fallback import RECENT_DAYS
from dkernel.job.schema import JobLike, load_job
from dkernel.store.files.atomic import write_json
from dkernel.store.versions import Version, Versions

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ForecastResult:
    """A written forecast.

    Attributes
    ----------
    path : Path
    version : str
    origin : pandas.Timestamp
    rows : int
    sources : dict
        For each source, the count of meters that have a row from it.
    failures : dict
        The reason for each series whose model failed to forecast.
    problem : str or None
        Set when more meters failed than ``data.max_failed`` allows. The command then exits with 1.
    alerts : list of dict
        What screening found in the last week's readings and in the covariates, as in a night's summary.
    issued : bool
        False for a look back, which is not filed in forecasts/ and is never scored.
    """

    path: Path
    version: str
    origin: pd.Timestamp
    rows: int
    sources: dict[str, int]
    failures: dict[str, str] = field(default_factory=dict)
    problem: str | None = None
    alerts: list[dict[str, Any]] = field(default_factory=list)
    issued: bool = True

    def read(self) -> pd.DataFrame:
        """The table ``meter, origin, time, forecast, source``, with a column for each quantile."""
        return read_table(self.path)


def forecast(
    job: JobLike,
    *,
    origin: str | None = None,
    output: str | PathLike[str] | None = None,
    client: "Client | None" = None,
    cluster: ClusterFile | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> ForecastResult:
    """Forecast every meter and group over the job's horizon, from the current version.

    Parameters
    ----------
    job : path or Job
    origin : str, default=the end of the readings
        An ISO 8601 time; local unless it has an offset.
    output : path, optional
        A .parquet or .csv file for the forecast, which is also issued, as forecasts/ORIGIN.parquet in the job's
        output folder. A look back is not: it goes to `output`, or else to look-backs/ORIGIN.parquet.
    client, cluster, workers, progress
        See `train`.
    """
    job = load_job(job)
    target = None if output is None else table_path(output)
    version = Versions(job.output).current()
    fleet = fleet_for(job, version)
    tick = fleet.origin(origin)
    if not target and has_hindsight(fleet, version, tick) and forecast_path(fleet, tick).exists():
        raise InputError(
            f"{forecast_path(fleet, tick)} holds an earlier forecast from this origin, and version {version.name} has "
            "seen later readings. Give --output to write the new one elsewhere."
        )
    is_due = origin is None or tick == due_origin(fleet)
    is_look_back = records.is_look_back(fleet, version, tick, is_due=is_due, is_copy=None not in (origin, target))
    if origin is None:
        fleet.warn_of_unused_readings(tick)
    window = forecast_window(fleet, [tick], is_live=is_due)
    refuse_missing_covariates(window)  # before any cluster starts
    since = min(tick, fleet.end) - RECENT_DAYS * fleet.grid.slots
    with running(client, cluster, workers, progress, forecast_seconds(fleet, window)) as runner:
        result = write_forecast(
            fleet, version, window, runner, since, target, is_look_back=is_look_back, imputes=False
        )[0]
    for alert in result.alerts:
        logger.warning("%s", alert["message"])
    return result


def write_forecast(
    fleet: Fleet,
    version: Version,
    window: Window,
    runner: Runner,
    since: int,
    target: Path | None = None,
    *,
    is_look_back: bool,
    imputes: bool = True,
) -> tuple[ForecastResult, Survey]:
    """Forecast a window of one origin on a running cluster, with alerts on the readings from the tick `since` on.

    `fleet` comes from `fleet_for`. What `records.is_look_back` is not issued.
    Unless it `imputes`, a covariate that the store lacks is refused.
    """
    tick = window.origins[0]
    grid = fleet.grid
    if has_hindsight(fleet, version, tick):
        logger.warning(
            "Version %s was fitted on readings up to %s, which this origin would not have had. "
            "To measure accuracy, use `dkernel backtest`.",
            version.name,
            grid.time(version.record.stop).isoformat(),
        )
    is_issued = not is_look_back
    path = forecast_path(fleet, tick) if is_issued else target or forecast_path(fleet, tick, LOOK_BACKS)
    with scratch(fleet.job.output) as work:
        spare_disk(work, runner)
        made = forecast_fleet(fleet, version, window, work, runner)
        if not imputes:
            made.covariates.refuse_missing(fleet.store)
        table = ForecastTable([made], fleet.job.kind_name, runner)
        rows = table.write(path)
    if target and target != path:
        copy_table(path, target, grid.timezone)
    survey, failures = cast(Survey, made.survey), made.failures
    found = [*reading_alerts(fleet, survey, since), *covariate_alerts(fleet, made.covariates, since, window.stop)]
    alerts = in_order(
        [*found, *version_alerts(version), *model_alerts(table.implausible, version.record.all_failures | failures)]
    )
    if is_issued:
        last = {"version": version.name, "issued": datetime.now(UTC).isoformat(timespec="seconds"), "file": path.name}
        write_json(fleet.job.output / LAST_FORECAST, last | {"failures": failures, "alerts": alerts})
    problem = fleet.excess_failures(version, failures)
    return ForecastResult(
        target or path, version.name, grid.time(tick), rows, table.sources, failures, problem, alerts, is_issued
    ), survey
