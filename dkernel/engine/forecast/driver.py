"""Forecasting a fleet from a model version: the one path behind both `forecast` and `backtest`."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.engine.covariates.notes import CovariateNotes
from dkernel.engine.crash_guard import CrashGuard
from dkernel.engine.data_quality import Survey
from dkernel.engine.fleet import Batch, Fleet
from dkernel.engine.forecast.groups import forecast_groups
from dkernel.engine.forecast.reconcile import write_multipliers
from dkernel.engine.forecast.stage import ForecastStage
from dkernel.engine.forecast.tasks import forecast_meters
from dkernel.engine.groups import GroupBatch, group_batches
from dkernel.engine.window import Window
from dkernel.errors import InputError
from dkernel.forecasting.reconciliation import adjustments
from dkernel.readers import units
from dkernel.store.versions import Version

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FleetForecast:
    """The result of `forecast_fleet`.

    Attributes
    ----------
    stage, batches, groups
        What a `ForecastTable` is made from.
    failures : dict
        The reason for each series whose model failed to forecast.
    survey : Survey or None
        The state of the latest readings; None in a backtest.
    covariates : CovariateNotes
    """

    stage: ForecastStage
    batches: list[Batch]
    groups: list[GroupBatch]
    failures: dict[str, str]
    survey: Survey | None
    covariates: CovariateNotes


def forecast_fleet(
    fleet: Fleet, version: Version, window: Window, work: Path, runner: Runner, *, scoring: bool = False
) -> FleetForecast:
    """Run the tasks now. With `scoring`, blocks carry the actuals and the baselines too.

    Groups that have a model of their own move their meters towards it, and every group is then
    the sum of its meters. Quantiles do not add up: each series' own move with its forecast.
    """
    record, retire_after = version.record, fleet.job.data.retire_after
    if window.forecast.quantiles and not record.job["forecast"]["quantiles"] and not fleet.job.kind.has_quantiles:
        raise InputError(
            f"Version {version.name} was trained without quantiles, and the job now asks for them. "
            "Run `dkernel train` again."
        )
    stage = ForecastStage(
        guard=CrashGuard.new(work),
        kind=fleet.job.kind,
        window=window,
        model=version.path,
        n_trained=record.meters.count,
        fleet_profile=np.array(record.fleet_profile),
        work=work,
        scoring=scoring,
        end=fleet.end,
        retire_after=fleet.grid.steps(retire_after) if retire_after else None,
        is_power=units.is_energy(fleet.store.manifest.unit) is False,
    )
    batches = fleet.batches(record.meters.batch_size)
    notes = stage.run(runner, "forecast meters", forecast_meters, batches)
    survey = None if scoring else Survey.of(fleet, [note["survey"] for note in notes])
    groups = group_batches(fleet, batches)
    items = [(part, sorted({record.groups[name] for name in part.names if name in record.groups})) for part in groups]
    if group_notes := stage.run(runner, "forecast groups", forecast_groups, items):
        weights = np.concatenate([note["weights"] for note in notes])
        disagreement = np.vstack([note["disagreement"] for note in group_notes])
        write_multipliers(work, adjustments(fleet.groups.members, weights, disagreement))
    if failures := {name: reason for note in notes + group_notes for name, reason in note["failures"].items()}:
        logger.warning("%d series failed and fell back. The first is %r: %s", len(failures), *min(failures.items()))
    met = CovariateNotes.of(note["covariates"] for note in notes + group_notes)
    return FleetForecast(stage, batches, groups, failures, survey, met)
