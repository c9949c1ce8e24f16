"""Forecasting a fleet from a model version: the one path behind both `forecast` and `backtest`."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.errors import InputError
from dkernel.forecasting.calibration import TRACKED_DAYS
from dkernel.forecasting.situation import SITUATION_DAYS
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.store.versions import Version
from dkernel.workflows.blocks import Block
from dkernel.workflows.crashes import CrashGuard
from dkernel.workflows.fleet import Fleet, Window
from dkernel.workflows.forecast_tasks import ForecastStage, forecast_groups, forecast_meters
from dkernel.workflows.reconciling import GroupForecasts, reconciled_blocks
from dkernel.workflows.scenarios import scenario_paths, uncertain_covariates
from dkernel.workflows.sums import GroupSums


def forecast_window(fleet: Fleet, origins: list[int], stop: int | None = None) -> Window:
    """The span that forecasts from `origins` need, ending at `stop` at the latest."""
    grid, job = fleet.grid, fleet.job
    end = int(grid.after(origins[-1], job.forecast.horizon)[0])
    end = end if stop is None else min(end, stop)
    uncertain, ticks = uncertain_covariates(fleet), np.arange(origins[0], end)
    seams = grid.after(np.array(origins), job.forecast.scenarios.after)
    before_seam = ticks < seams[np.searchsorted(origins, ticks, "right") - 1]
    for name in job.data.covariates:
        lacking = np.isnan(fleet.store.covariate(name, origins[0], end))
        missing = np.flatnonzero(lacking & before_seam if name in uncertain else lacking)
        if len(missing):
            first, last = (grid.time(origins[0] + position).isoformat() for position in missing[[0, -1]])
            raise InputError(
                f"The covariate {name!r} has no value at {first}; {len(missing):,} of the steps to forecast "
                f"lack it, up to {last}. Add its forecast with "
                f"`dkernel ingest FILE --store {fleet.store.path} --as covariates`."
            )
    first = fleet.cutoff(origins[0]) - job.kind.memory_days * grid.slots
    if job.forecast.quantiles or job.kind.transform != "none":
        # The forecasts of a track record need a memory of their own.
        first = fleet.cutoff(first) - (TRACKED_DAYS + max(SITUATION_DAYS - job.kind.memory_days, 0)) * grid.slots
        first -= grid.steps(job.forecast.horizon)
    return Window.of(job, fleet.store, first, end, origins, training=False)


def forecast_fleet(
    fleet: Fleet, version: Version, window: Window, work: Path, runner: Runner, *, scoring: bool = False
) -> Iterator[Block]:
    """Run the tasks now, and return their results a batch at a time, the groups last.

    Groups that have a model of their own move their meters towards it, and every group is then
    the sum of its meters. Quantiles do not add up: each series' own move with its forecast.
    With `scoring`, blocks carry the actuals and the baselines too.
    """
    record, meters = version.record, fleet.store.meters
    if window.quantiles and not record["job"]["forecast"]["quantiles"] and not fleet.job.kind.has_quantiles:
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
        n_trained=record["meters"]["count"],
        fleet_profile=np.array(record["fleet_profile"]),
        work=work,
        scoring=scoring,
        has_scenarios=has_scenarios,
    )
    batches = fleet.batches(record["meters"]["batch_size"])
    stage.run(runner, "forecast meters", forecast_meters, batches)

    names, sums = fleet.groups.names, GroupSums(fleet.groups, len(meters))
    own = GroupForecasts.blank(stage, len(names))
    if names:
        for batch in batches:
            sums.add(batch, **read_bundle(work / f"shares-{batch.number}"))
        loads, members, bundles = sums.loads(), sums.members(meters), defaultdict(list)
        for row, name in enumerate(names):
            if name in record["groups"]:
                bundles[record["groups"][name]].append(row)
        for number, rows in bundles.items():
            part = {"names": [names[i] for i in rows], "members": [members[i] for i in rows], "loads": loads[rows]}
            write_bundle(work / f"recent-loads-{number}", part)
        stage.run(runner, "forecast groups", forecast_groups, list(bundles))
        for number, rows in bundles.items():
            own.forecast[rows], own.naive[rows], own.offsets[rows] = read_bundle(work / f"group-forecasts-{number}")
    return reconciled_blocks(stage, batches, sums, own)
