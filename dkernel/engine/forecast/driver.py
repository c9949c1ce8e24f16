"""Forecasting a fleet from a model version: the one path behind both `forecast` and `backtest`."""

import logging
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.engine.crash_guard import CrashGuard
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.reconcile import GroupForecasts, reconciled_blocks
from dkernel.engine.forecast.tasks import ForecastStage, forecast_groups, forecast_meters
from dkernel.engine.groups import GroupSums
from dkernel.engine.scenarios import scenario_paths, uncertain_covariates
from dkernel.engine.window import Window
from dkernel.errors import InputError
from dkernel.forecasting.blocks import Block
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.store.versions import Version

logger = logging.getLogger(__name__)


def forecast_fleet(
    fleet: Fleet, version: Version, window: Window, work: Path, runner: Runner, *, scoring: bool = False
) -> tuple[Iterator[Block], dict[str, str]]:
    """Run the tasks now, and return their results a batch at a time, the groups last; and each failure's reason.

    Groups that have a model of their own move their meters towards it, and every group is then
    the sum of its meters. Quantiles do not add up: each series' own move with its forecast.
    With `scoring`, blocks carry the actuals and the baselines too.
    """
    record, meters = version.record, fleet.store.meters
    if window.forecast.quantiles and not record.job["forecast"]["quantiles"] and not fleet.job.kind.has_quantiles:
        raise InputError(
            f"Version {version.name} was trained without quantiles, and the job now asks for them. "
            "Run `dkernel train` again."
        )
    has_scenarios = bool(uncertain_covariates(fleet))
    if has_scenarios:
        for number, paths in enumerate(scenario_paths(fleet, list(window.origins), window.stop)):
            if not (work / f"scenarios-{number}").exists():
                write_bundle(work / f"scenarios-{number}", list(paths.items()))
    stage = ForecastStage(
        guard=CrashGuard.new(work),
        kind=fleet.job.kind,
        window=window,
        model=version.path,
        n_trained=record.meters.count,
        fleet_profile=np.array(record.fleet_profile),
        work=work,
        scoring=scoring,
        has_scenarios=has_scenarios,
    )
    batches = fleet.batches(record.meters.batch_size)
    reasons = stage.run(runner, "forecast meters", forecast_meters, batches)

    names, sums = fleet.groups.names, GroupSums(fleet.groups, len(meters))
    shapes = [len(window.plan)], [2], [len(stage.levels), len(window.plan)]
    own = GroupForecasts(*(np.full((len(names), *shape), np.nan) for shape in shapes))
    if names:
        for batch in batches:
            sums.add(batch, **read_bundle(work / f"shares-{batch.number}"))
        loads, members, bundles = sums.loads(), sums.members(meters), defaultdict(list)
        for row, name in enumerate(names):
            if name in record.groups:
                bundles[record.groups[name]].append(row)
        for number, rows in bundles.items():
            part = {"names": [names[i] for i in rows], "members": [members[i] for i in rows], "loads": loads[rows]}
            write_bundle(work / f"recent-loads-{number}", part)
        reasons += stage.run(runner, "forecast groups", forecast_groups, list(bundles))
        for number, rows in bundles.items():
            own.forecast[rows], own.naive[rows], own.offsets[rows] = read_bundle(work / f"group-forecasts-{number}")
    if failures := {name: reason for part in reasons for name, reason in part.items()}:
        logger.warning("%d series failed and fell back. The first is %r: %s", len(failures), *min(failures.items()))
    return reconciled_blocks(stage, batches, sums, own), failures
