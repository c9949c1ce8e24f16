"""Forecasting a fleet from a model version: the one path behind both `forecast` and `backtest`."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from dkernel.cluster.runner import Runner
from dkernel.errors import InputError
from dkernel.forecasting.baselines import BASELINES, baseline_forecasts
from dkernel.forecasting.calibration import ANCHORS, TRACKED_DAYS
from dkernel.forecasting.hierarchy import adjustments, contributions
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.meter import MeterModel
from dkernel.forecasting.outlook import MODEL, SOURCES, Outlook, meter_outlook
from dkernel.forecasting.rough import logistic_places, summed_width
from dkernel.forecasting.scenarios import draw_levels, pooled, scenario_plans
from dkernel.forecasting.situation import SITUATION_DAYS
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.store.versions import Version
from dkernel.workflows.blocks import Block, quantile_column
from dkernel.workflows.fleet import Batch, Fleet, Window
from dkernel.workflows.model_bundles import read_models
from dkernel.workflows.scenarios import scenario_paths, uncertain_covariates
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
    has_scenarios: bool

    @property
    def levels(self) -> np.ndarray:
        """The job's levels, followed by the two whose distance is the width of an interval."""
        return np.array([*self.window.quantiles, *ANCHORS[::2]] if self.window.quantiles else [])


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
    trained, profile = record["meters"], np.array(record["fleet_profile"])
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
    stage = _Stage(fleet.job.kind, window, version.path, trained["count"], profile, work, scoring, has_scenarios)
    batches = fleet.batches(trained["batch_size"])
    runner.run("forecast meters", partial(_forecast_meters, stage), batches)

    names, sums = fleet.groups.names, GroupSums(fleet.groups, len(meters))
    own, naive = np.full((len(names), len(window.plan)), np.nan), np.full((len(names), 2), np.nan)
    offsets = np.full((len(names), len(stage.levels), len(window.plan)), np.nan)
    if not names:
        return _blocks(stage, batches, sums, np.zeros_like(own), own, naive, offsets)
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
        own[rows], naive[rows], offsets[rows] = read_bundle(work / f"group-forecasts-{number}")
    multipliers = adjustments(fleet.groups.members, sums.weights, np.nan_to_num(own - sums.totals["forecast"]))
    return _blocks(stage, batches, sums, multipliers, own, naive, offsets)


def _blocks(
    stage: _Stage,
    batches: list[Batch],
    sums: GroupSums,
    multipliers: np.ndarray,
    own: np.ndarray,
    naive: np.ndarray,
    offsets: np.ndarray,
) -> Iterator[Block]:
    plan = stage.window.plan
    ticks = (plan.origin + plan.clock.first, plan.target + plan.clock.first)
    final = GroupSums(sums.groups, 0)
    for batch in batches:
        part = read_bundle(stage.work / f"forecasts-{batch.number}")
        weights = sums.weights[batch.loads.rows.start : batch.loads.rows.stop, None]
        move = weights * (batch.members.T @ multipliers[batch.groups]) * (part["source"] == _BY_MODEL)
        columns, scored = {"forecast": np.maximum(part["forecast"] + move, part["floor"])}, None
        columns |= _quantile_columns(stage, columns["forecast"], part["offsets"], part["floor"])
        final.add(batch, exporting=batch.members @ (part["floor"] < 0))
        final.add(batch, forecast=batch.members @ columns["forecast"])
        if stage.scoring:
            columns["actual"] = part["actual"]
            scored = np.stack([part["actual"], columns["forecast"], *part["baselines"]])
            whole = ~np.isnan(scored).any(axis=0)
            counts = np.stack([np.isnan(part["actual"]), whole])
            final.add(batch, actual=batch.members @ np.nan_to_num(part["actual"]), counts=batch.members @ counts)
            final.add(batch, scored=batch.members @ np.where(whole, scored, 0))
        yield Block(batch.ids, *ticks, columns, part["source"], scored, part["naive"][:, 0], False, part["naive"][:, 1])

    if sums.groups.names:
        columns, scored = {"forecast": final.totals["forecast"]}, None
        if len(stage.levels):
            offsets, floor = _group_offsets(stage, sums, offsets), np.where(final.totals["exporting"], -np.inf, 0)
            columns |= _quantile_columns(stage, columns["forecast"], offsets, floor)
        if stage.scoring:
            gaps, scorable = final.totals["counts"] > 0
            columns["actual"] = np.where(gaps, np.nan, final.totals["actual"])
            scored = np.where(scorable, final.totals["scored"], np.nan)
        source = np.where(np.isnan(own), SOURCES.index("sum"), _BY_MODEL)
        yield Block(sums.groups.names, *ticks, columns, source, scored, naive[:, 0], True, naive[:, 1])


def _quantile_columns(
    stage: _Stage, forecast: np.ndarray, offsets: np.ndarray, floor: np.ndarray
) -> dict[str, np.ndarray]:
    levels = enumerate(stage.window.quantiles)
    return {quantile_column(level): np.maximum(forecast + offsets[:, i], floor) for i, level in levels}


def _group_offsets(stage: _Stage, sums: GroupSums, own: np.ndarray) -> np.ndarray:
    """Each group's quantiles less its forecast.

    Its own model's are widened for the meters outside its series. With none, its meters' widths add
    as those of weakly correlated errors do.
    """
    everyone, outside = (summed_width(*widths)[:, None] for widths in sums.totals["widths"])
    width = np.maximum(own[:, -1:] - own[:, -2:-1], np.finfo(np.float32).tiny)
    summed = everyone / 2 * logistic_places(stage.levels)[:, None]
    return np.where(np.isnan(own), summed, own * np.hypot(1, outside / width))


def _outlooks(stage: _Stage, models: Sequence[MeterModel], loads: np.ndarray, shared: dict[str, State]) -> Outlook:
    """The series' outlooks, stacked along a first axis."""
    kind, plan, profile, series = (
        stage.kind,
        stage.window.plan,
        stage.fleet_profile,
        list(zip(models, loads, strict=True)),
    )

    def stacked(outlooks: list[Outlook]) -> Outlook:
        return Outlook(*map(np.stack, zip(*outlooks, strict=True)))

    if not stage.has_scenarios:
        return stacked([meter_outlook(kind, *one, plan, shared, profile, stage.levels) for one in series])
    by_origin = []
    for number, origin in enumerate(stage.window.origins):
        plans = scenario_plans(plan, origin - plan.clock.first, dict(read_bundle(stage.work / f"scenarios-{number}")))
        draws = draw_levels(len(plans)) if len(stage.levels) or kind.has_quantiles else np.empty(0)
        each = (
            [meter_outlook(kind, *one, course, shared, profile, draws, track=False) for course in plans]
            for one in series
        )
        by_origin.append(stacked([pooled(outlooks, stage.levels, median=kind.has_quantiles) for outlooks in each]))
    return Outlook(*(np.concatenate(parts, axis=-1) for parts in zip(*by_origin, strict=True)))


def _forecast_meters(stage: _Stage, batch: Batch) -> None:
    target = stage.work / f"forecasts-{batch.number}"
    if target.exists():
        return
    plan, loads = stage.window.plan, stage.window.read(batch.loads)
    is_trained = batch.loads.rows.start < stage.n_trained
    known, shared = read_models(stage.model / f"meters-{batch.number}") if is_trained else ({}, {})
    models = [known.get(meter, MeterModel()) for meter in batch.ids]
    forecast, source, floor, quantiles = _outlooks(stage, models, loads, shared)
    part = {"forecast": forecast, "source": source, "floor": floor, "naive": _naive_errors(models)}
    part["offsets"] = (quantiles - forecast[:, None])[:, : len(plan.quantiles)]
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
        if plan.quantiles:
            width = quantiles[:, -1] - quantiles[:, -2]
            both = (batch.members, batch.members * (weights == 0))
            shares["widths"] = np.array([[members @ width, members @ width**2] for members in both])
        write_bundle(stage.work / f"shares-{batch.number}", shares)
    write_bundle(target, part)


def _forecast_groups(stage: _Stage, number: int) -> None:
    """Each group's own forecast and its quantiles less that, or NaN where it has none to offer."""
    part = read_bundle(stage.work / f"recent-loads-{number}")
    path = stage.model / f"groups-{number}"
    (models, shared), fitted_members = read_models(path), read_bundle(path)["members"]
    chosen = [models[name] for name in part["names"]]
    forecast, source, _, quantiles = _outlooks(stage, chosen, part["loads"], shared)
    same = [members == fitted_members[name] for name, members in zip(part["names"], part["members"], strict=True)]
    own = np.where((source == _BY_MODEL) & np.array(same)[:, None], forecast, np.nan)
    write_bundle(stage.work / f"group-forecasts-{number}", [own, _naive_errors(chosen), quantiles - own[:, None]])


def _naive_errors(models: Sequence[MeterModel]) -> np.ndarray:
    return np.array([[model.naive_error, model.naive_rmse] for model in models])
