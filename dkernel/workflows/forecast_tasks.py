"""The tasks that forecast meters and groups, each from its own model. Each writes its own bundle."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from dkernel.forecasting.baselines import BASELINES, baseline_forecasts
from dkernel.forecasting.calibration import ANCHORS
from dkernel.forecasting.hierarchy import contributions
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.meter import MeterModel
from dkernel.forecasting.outlook import BY_MODEL, Outlook, meter_outlook
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.scenarios import draw_levels, pooled, scenario_plans
from dkernel.store.bundle import read_bundle, write_bundle
from dkernel.workflows.crashes import GuardedStage
from dkernel.workflows.fleet import Batch, Window
from dkernel.workflows.model_bundles import read_models, unpack_models


@dataclass(frozen=True, kw_only=True)
class ForecastStage(GuardedStage):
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


def forecast_meters(stage: ForecastStage, batch: Batch) -> None:
    """Write a batch's own forecasts, and its share of its groups' series, forecasts and widths."""
    target = stage.work / f"forecasts-{batch.number}"
    if target.exists():
        return
    plan, loads = stage.window.plan, stage.window.read(batch.loads)
    is_trained = batch.loads.rows.start < stage.n_trained
    known, shared = read_models(stage.model / f"meters-{batch.number}") if is_trained else ({}, {})
    models = [known.get(meter, MeterModel()) for meter in batch.ids]
    forecast, source, floor, quantiles = _outlooks(stage, batch.ids, models, loads, shared)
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


def forecast_groups(stage: ForecastStage, number: int) -> None:
    """Each group's own forecast and its quantiles less that, or NaN where it has none to offer."""
    part = read_bundle(stage.work / f"recent-loads-{number}")
    bundle = read_bundle(stage.model / f"groups-{number}")
    (models, shared), fitted_members = unpack_models(bundle, stage.model), bundle["members"]
    chosen = [models[name] for name in part["names"]]
    forecast, source, _, quantiles = _outlooks(stage, part["names"], chosen, part["loads"], shared)
    same = [members == fitted_members[name] for name, members in zip(part["names"], part["members"], strict=True)]
    own = np.where((source == BY_MODEL) & np.array(same)[:, None], forecast, np.nan)
    write_bundle(stage.work / f"group-forecasts-{number}", [own, _naive_errors(chosen), quantiles - own[:, None]])


def _outlooks(
    stage: ForecastStage, names: list[str], models: Sequence[MeterModel], loads: np.ndarray, shared: dict[str, State]
) -> Outlook:
    """The series' outlooks, stacked along a first axis."""
    kind, plan, profile = stage.kind, stage.window.plan, stage.fleet_profile

    def stacked(outlook: Callable[[MeterModel, np.ndarray], Outlook]) -> Outlook:
        each = (
            stage.guard.run(name, partial(outlook, model, load))
            or outlook(replace(model, status="failed", state=None), load)
            for name, model, load in zip(names, models, loads, strict=True)
        )
        return Outlook(*map(np.stack, zip(*each, strict=True)))

    def over_scenarios(plans: list[Plan], model: MeterModel, load: np.ndarray) -> Outlook:
        draws = draw_levels(len(plans)) if len(stage.levels) or kind.has_quantiles else np.empty(0)
        outlooks = [meter_outlook(kind, model, load, course, shared, profile, draws, track=False) for course in plans]
        return pooled(outlooks, stage.levels, median=kind.has_quantiles)

    if not stage.has_scenarios:
        return stacked(lambda model, load: meter_outlook(kind, model, load, plan, shared, profile, stage.levels))
    by_origin = []
    for number, origin in enumerate(stage.window.origins):
        plans = scenario_plans(plan, origin - plan.clock.first, dict(read_bundle(stage.work / f"scenarios-{number}")))
        by_origin.append(stacked(partial(over_scenarios, plans)))
    return Outlook(*(np.concatenate(parts, axis=-1) for parts in zip(*by_origin, strict=True)))


def _naive_errors(models: Sequence[MeterModel]) -> np.ndarray:
    return np.array([[model.naive_error, model.naive_rmse] for model in models])
