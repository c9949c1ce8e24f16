"""Forecasting a fleet from a model version: the one path behind both `forecast` and `backtest`."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.engine.covariates.notes import CovariateNotes
from dkernel.engine.crash_guard import CrashGuard
from dkernel.engine.data_quality import Survey
from dkernel.engine.fleet import Batch, Fleet
from dkernel.engine.forecast.reconcile import GroupForecasts, reconciled_blocks
from dkernel.engine.forecast.stage import ForecastStage
from dkernel.engine.forecast.tasks import forecast_groups, forecast_meters
from dkernel.engine.groups import GroupSums
from dkernel.engine.window import Window
from dkernel.errors import InputError
from dkernel.forecasting.blocks import Block
from dkernel.readers import units
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.store.versions import Record, Version

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FleetForecast:
    """The result of `forecast_fleet`.

    Attributes
    ----------
    blocks : iterator of Block
        A batch of meters at a time, and the groups last.
    failures : dict
        The reason for each series whose model failed to forecast.
    survey : Survey or None
        The state of the latest readings; None in a backtest.
    covariates : CovariateNotes
    """

    blocks: Iterator[Block]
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
    sums = GroupSums(fleet.groups, len(fleet.store.meters))
    own, group_notes = _forecast_groups(fleet, record, stage, batches, sums, runner)
    if failures := {name: reason for note in notes + group_notes for name, reason in note["failures"].items()}:
        logger.warning("%d series failed and fell back. The first is %r: %s", len(failures), *min(failures.items()))
    met = CovariateNotes.of(note["covariates"] for note in notes + group_notes)
    return FleetForecast(reconciled_blocks(stage, batches, sums, own), failures, survey, met)


def _forecast_groups(
    fleet: Fleet, record: Record, stage: ForecastStage, batches: list[Batch], sums: GroupSums, runner: Runner
) -> tuple[GroupForecasts, list[dict[str, Any]]]:
    """Add up the batches' shares in `sums`, and forecast the groups that have a model."""
    names, n_rows = fleet.groups.names, len(stage.window.plan)
    shapes = [n_rows], [2], [len(stage.levels), n_rows]
    own = GroupForecasts(*(np.full((len(names), *shape), np.nan) for shape in shapes))
    if not names:
        return own, []
    revisions, bundles = defaultdict(list), defaultdict(list)
    for batch in (batch for batch in batches if len(batch.groups)):
        shares, revised = read_bundle(stage.work / f"shares-{batch.number}")
        sums.add(batch, **shares)
        for groups, *revision in revised:
            for group in groups.tolist():
                revisions[group].append(revision)
    members, weights = sums.members(fleet.store.meters), sums.group_weights
    for row, name in enumerate(names):
        if name in record.groups:
            bundles[record.groups[name]].append(row)
    for number, rows in bundles.items():
        part = {key: [values[i] for i in rows] for key, values in {"names": names, "members": members}.items()}
        loads = {"series": sums.totals["series"][:, rows], "weights": weights[rows]}
        write_bundle(stage.work / f"recent-loads-{number}", part | loads | {"revisions": [revisions[i] for i in rows]})
    notes = stage.run(runner, "forecast groups", forecast_groups, list(bundles))
    for number, rows in bundles.items():
        own.forecast[rows], own.naive[rows], own.offsets[rows] = read_bundle(stage.work / f"group-forecasts-{number}")
    return own, notes
