"""The tasks that forecast meters and groups, each from its own model. Each writes its own bundle."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from dkernel.engine.crash_guard import GuardedStage
from dkernel.engine.fleet import Batch
from dkernel.engine.model_io import read_models, unpack_models
from dkernel.engine.window import Window
from dkernel.forecasting.evaluation.baselines import BASELINES, baseline_forecasts
from dkernel.forecasting.fit_series import MeterModel
from dkernel.forecasting.forecast_series import BY_MODEL, SeriesForecast, forecast_series
from dkernel.forecasting.intervals.calibration import ANCHORS
from dkernel.forecasting.kinds.base import Kind, State
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.reconciliation import contributions
from dkernel.forecasting.scenarios import draw_levels, pooled, scenario_plans
from dkernel.store.bundle import read_bundle, write_bundle

_CRASHED = "Forecasting it kept killing the worker, most likely by running out of memory."


@dataclass(frozen=True, kw_only=True)
class ForecastStage(GuardedStage):
    """Settings for the tasks of one forecast."""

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
        return np.array([*self.window.forecast.quantiles, *ANCHORS[::2]] if self.window.forecast.quantiles else [])


def forecast_meters(stage: ForecastStage, batch: Batch) -> dict[str, str]:
    """Write a batch's own forecasts, and its share of its groups' series, forecasts and widths. Returns failures."""
    target = stage.work / f"forecasts-{batch.number}"
    if target.exists():
        return read_bundle(target)["failures"]
    plan, loads = stage.window.plan, stage.window.read(batch.loads)
    is_trained = batch.loads.rows.start < stage.n_trained
    known, shared = read_models(stage.model / f"meters-{batch.number}") if is_trained else ({}, {})
    models = [known.get(meter, MeterModel()) for meter in batch.ids]
    (forecast, source, floor, quantiles), failures = _forecast_each(stage, batch.ids, models, loads, shared)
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
    write_bundle(target, part | {"failures": failures})
    return failures


def forecast_groups(stage: ForecastStage, number: int) -> dict[str, str]:
    """Write each group's base forecast and its quantiles less that, or NaN where it has none. Returns failures."""
    part = read_bundle(stage.work / f"recent-loads-{number}")
    bundle = read_bundle(stage.model / f"groups-{number}")
    (models, shared), fitted_members = unpack_models(bundle, stage.model), bundle["members"]
    chosen = [models[name] for name in part["names"]]
    (forecast, source, _, quantiles), failures = _forecast_each(stage, part["names"], chosen, part["loads"], shared)
    same = [members == fitted_members[name] for name, members in zip(part["names"], part["members"], strict=True)]
    own = np.where((source == BY_MODEL) & np.array(same)[:, None], forecast, np.nan)
    write_bundle(stage.work / f"group-forecasts-{number}", [own, _naive_errors(chosen), quantiles - own[:, None]])
    return failures


def _forecast_each(
    stage: ForecastStage, names: list[str], models: Sequence[MeterModel], loads: np.ndarray, shared: dict[str, State]
) -> tuple[list[np.ndarray], dict[str, str]]:
    """The arrays of the series' `SeriesForecast`, stacked along a first axis, and the reason for each failure."""
    kind, plan, profile = stage.kind, stage.window.plan, stage.fleet_profile

    def predict(plans: list[Plan], model: MeterModel, load: np.ndarray) -> SeriesForecast:
        if not stage.has_scenarios:
            return forecast_series(kind, model, load, plans[0], shared, profile, stage.levels)
        draws = draw_levels(len(plans)) if len(stage.levels) or kind.has_quantiles else np.empty(0)
        forecasts = [forecast_series(kind, model, load, each, shared, profile, draws, track=False) for each in plans]
        return pooled(forecasts, stage.levels, median=kind.has_quantiles)

    parts, failures = [], dict[str, str]()
    for number, origin in enumerate(stage.window.origins if stage.has_scenarios else [0]):
        plans, forecasts = [plan], []
        if stage.has_scenarios:
            plans = scenario_plans(
                plan, origin - plan.clock.first, dict(read_bundle(stage.work / f"scenarios-{number}"))
            )
        for name, model, load in zip(names, models, loads, strict=True):
            result = stage.guard.run(name, partial(predict, plans, model, load))
            result = result or predict(plans, replace(model, status="failed", state=None), load)._replace(
                error=_CRASHED
            )
            failures |= {name: result.error} if result.error else {}
            forecasts.append(result[:-1])
        parts.append(list(map(np.stack, zip(*forecasts, strict=True))))
    return [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)], failures


def _naive_errors(models: Sequence[MeterModel]) -> np.ndarray:
    return np.array([[model.naive_error, model.naive_rmse] for model in models])
