"""Forecasting a fleet from a model version: the one path behind both `forecast` and `backtest`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.errors import InputError
from dkernel.forecasting.baselines import BASELINES, baseline_forecasts
from dkernel.forecasting.hierarchy import adjustments, contributions
from dkernel.forecasting.kinds.base import Kind
from dkernel.forecasting.meter import MODEL, SOURCES, MeterModel, forecast_meter
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.store.versions import Version
from dkernel.workflows.blocks import Block
from dkernel.workflows.fitting import read_models
from dkernel.workflows.fleet import Batch, Fleet, Window
from dkernel.workflows.sums import GroupSums

_BY_MODEL = SOURCES.index(MODEL)


@dataclass(frozen=True)
class _Stage:
    """What every task of one forecast is told."""

    kind: Kind
    window: Window
    model: Path
    n_trained: int
    fleet_profile: np.ndarray
    work: Path
    scoring: bool


def forecast_window(fleet: Fleet, origins: list[int], stop: int | None = None) -> Window:
    """The span that forecasts from `origins` need, ending at `stop` at the latest."""
    grid, job = fleet.grid, fleet.job
    end = int(grid.after(origins[-1], job.forecast.horizon)[0])
    end = end if stop is None else min(end, stop)
    for name in job.data.covariates:
        missing = np.flatnonzero(np.isnan(fleet.store.covariate(name, origins[0], end)))
        if len(missing):
            first, last = (grid.time(origins[0] + position).isoformat() for position in missing[[0, -1]])
            raise InputError(
                f"The covariate {name!r} has no value at {first}; {len(missing):,} of the steps to forecast "
                f"lack it, up to {last}. Add its forecast with "
                f"`dkernel ingest FILE --store {fleet.store.path} --as covariates`."
            )
    first = fleet.cutoff(origins[0]) - job.kind.memory_days * grid.slots
    return Window.of(job, fleet.store, first, end, origins, training=False)


def forecast_fleet(
    fleet: Fleet, version: Version, window: Window, work: Path, runner: Runner, *, scoring: bool = False
) -> Iterator[Block]:
    """Run the tasks now, and return their results a batch at a time, the groups last.

    Groups that have a model of their own move their meters towards it, and every group is then
    the sum of its meters. With `scoring`, blocks carry the actuals and the baselines too.
    """
    record, meters = version.record, fleet.store.meters
    trained, profile = record["meters"], np.array(record["fleet_profile"])
    stage = _Stage(fleet.job.kind, window, version.path, trained["count"], profile, work, scoring)
    batches = fleet.batches(trained["batch_size"])
    runner.run("forecast meters", partial(_forecast_meters, stage), batches)

    names, sums = fleet.groups.names, GroupSums(fleet.groups, len(meters))
    own, naive_error = np.full((len(names), len(window.plan)), np.nan), np.full(len(names), np.nan)
    if not names:
        return _blocks(stage, batches, sums, np.zeros_like(own), own, naive_error)
    for batch in batches:
        sums.add(batch, **read_bundle(work / f"shares-{batch.number}"))
    loads, members, bundles = sums.loads(), sums.members(meters), defaultdict(list)
    for row, name in enumerate(names):
        if name in record["groups"]:
            bundles[record["groups"][name]].append(row)
    for number, rows in bundles.items():
        part = {
            "names": [names[i] for i in rows],
            "members": [members[i] for i in rows],
            "loads": loads[rows],
        }
        write_bundle(work / f"recent-loads-{number}", part)
    runner.run("forecast groups", partial(_forecast_groups, stage), list(bundles))
    for number, rows in bundles.items():
        own[rows], naive_error[rows] = read_bundle(work / f"group-forecasts-{number}")
    multipliers = adjustments(fleet.groups.members, sums.weights, np.nan_to_num(own - sums.totals["forecast"]))
    return _blocks(stage, batches, sums, multipliers, own, naive_error)


def _blocks(
    stage: _Stage,
    batches: list[Batch],
    sums: GroupSums,
    multipliers: np.ndarray,
    own: np.ndarray,
    naive: np.ndarray,
) -> Iterator[Block]:
    plan = stage.window.plan
    ticks = (plan.origin + plan.clock.first, plan.target + plan.clock.first)
    final = GroupSums(sums.groups, 0)
    for batch in batches:
        part = read_bundle(stage.work / f"forecasts-{batch.number}")
        weights = sums.weights[batch.loads.rows.start : batch.loads.rows.stop, None]
        move = weights * (batch.members.T @ multipliers[batch.groups]) * (part["source"] == _BY_MODEL)
        columns, scored = {"forecast": np.maximum(part["forecast"] + move, part["floor"])}, None
        final.add(batch, forecast=batch.members @ columns["forecast"])
        if stage.scoring:
            columns["actual"] = part["actual"]
            scored = np.stack([part["actual"], columns["forecast"], *part["baselines"]])
            whole = ~np.isnan(scored).any(axis=0)
            counts = np.stack([np.isnan(part["actual"]), whole])
            final.add(batch, actual=batch.members @ np.nan_to_num(part["actual"]), counts=batch.members @ counts)
            final.add(batch, scored=batch.members @ np.where(whole, scored, 0))
        yield Block(batch.ids, *ticks, columns, part["source"], scored, part["naive_error"])

    if sums.groups.names:
        columns, scored = {"forecast": final.totals["forecast"]}, None
        if stage.scoring:
            gaps, scorable = final.totals["counts"] > 0
            columns["actual"] = np.where(gaps, np.nan, final.totals["actual"])
            scored = np.where(scorable, final.totals["scored"], np.nan)
        source = np.where(np.isnan(own), SOURCES.index("sum"), _BY_MODEL)
        yield Block(sums.groups.names, *ticks, columns, source, scored, naive, is_groups=True)


def _forecast_meters(stage: _Stage, batch: Batch) -> None:
    target = stage.work / f"forecasts-{batch.number}"
    if target.exists():
        return
    plan, loads = stage.window.plan, stage.window.read(batch.loads)
    is_trained = batch.loads.rows.start < stage.n_trained
    known, shared = read_models(stage.model / f"meters-{batch.number}") if is_trained else ({}, {})
    models = [known.get(meter, MeterModel()) for meter in batch.ids]
    results = [
        forecast_meter(stage.kind, model, load, plan, shared, stage.fleet_profile)
        for model, load in zip(models, loads, strict=True)
    ]
    part = dict(zip(("forecast", "source", "floor"), map(np.stack, zip(*results, strict=True)), strict=True))
    part["naive_error"] = np.array([model.naive_error for model in models])
    if stage.scoring:
        baselines = [baseline_forecasts(load, plan) for load in loads]
        part["actual"] = loads[:, plan.target]
        part["baselines"] = np.array([[forecasts[name] for forecasts in baselines] for name in BASELINES])
    if len(batch.groups):
        weights = np.array([model.weight for model in models])
        shares = {
            "weights": weights,
            "series": contributions(batch.members, loads, models, plan.clock),
            "forecast": (batch.members * (weights > 0)) @ part["forecast"],
        }
        write_bundle(stage.work / f"shares-{batch.number}", shares)
    write_bundle(target, part)


def _forecast_groups(stage: _Stage, number: int) -> None:
    """Each group's own forecast, or NaN where it has none to offer."""
    part, plan = read_bundle(stage.work / f"recent-loads-{number}"), stage.window.plan
    path = stage.model / f"groups-{number}"
    (models, shared), fitted_members = read_models(path), read_bundle(path)["members"]
    own = np.full((len(part["names"]), len(plan)), np.nan)
    for row, (name, members, load) in enumerate(zip(part["names"], part["members"], part["loads"], strict=True)):
        if members == fitted_members[name]:
            forecast, source, _ = forecast_meter(stage.kind, models[name], load, plan, shared, stage.fleet_profile)
            own[row] = np.where(source == _BY_MODEL, forecast, np.nan)
    naive_error = np.array([models[name].naive_error for name in part["names"]])
    write_bundle(stage.work / f"group-forecasts-{number}", [own, naive_error])
