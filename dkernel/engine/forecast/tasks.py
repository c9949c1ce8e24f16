"""The task that forecasts a batch of meters, each from its own model."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dkernel.engine.data_quality import survey_batch
from dkernel.engine.fleet import Batch
from dkernel.engine.forecast.stage import ForecastStage
from dkernel.engine.groups import write_members, write_shares
from dkernel.engine.model_io import read_models
from dkernel.engine.readings.screen import Screen, ScreenedLoad
from dkernel.forecasting.evaluation.baselines import baseline_forecasts
from dkernel.forecasting.evaluation.metrics import known_mean
from dkernel.forecasting.fallback import RECENT_DAYS
from dkernel.forecasting.fit_series import MeterModel
from dkernel.forecasting.forecast_series import SOURCES
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.reconciliation import contribution, contributions, departure_moments
from dkernel.forecasting.screening.forecasts import repaired
from dkernel.forecasting.screening.shapes import implied_load
from dkernel.store.files.bundle import read_bundle, write_bundle
from dkernel.store.tiles import LoadSlice

_STALE, _NEW = SOURCES.index("profile:stale"), SOURCES.index("fleet:new")
_IMPLIED_DAYS = 28


def forecast_meters(stage: ForecastStage, batch: Batch) -> dict[str, Any]:
    """Write a batch's base forecasts and its shares of its groups. Returns its notes."""
    target, window, plan = stage.work / f"forecasts-{batch.number}", stage.window, stage.window.plan
    if target.exists():
        return read_bundle(target)["notes"]
    is_trained = batch.loads.rows.start < stage.n_trained
    known, shared = read_models(stage.model / f"meters-{batch.number}") if is_trained else ({}, {})
    models, cutoffs = [known.get(meter, MeterModel()) for meter in batch.ids], np.unique(plan.cutoff) + window.first
    is_screened = window.feature_version > 1
    levels = [abs(model.profile).mean() if is_screened and model.profile is not None else np.nan for model in models]
    reach = max(cutoffs[0] - stage.end, 0) + (stage.retire_after or 0)
    loads = list(stage.screen.read(batch.loads, window.first, window.stop, cutoffs, levels, reach))
    if not is_screened and stage.screen.rules:
        models = [repaired(model, load.values, load.findings, plan) for model, load in zip(models, loads, strict=True)]

    views = [(load.values, load.earlier) for load in loads]
    forecast, source, floor, quantiles, is_imputed, failures, met = stage.forecast_each(
        batch.ids, models, views, shared
    )
    for load, *own in zip(loads, forecast, source, quantiles, strict=True):
        _mark_screened(stage, load, *own)
    is_retired = _retired(stage, batch, loads, models)
    source[is_retired] = SOURCES.index("zero:retired")
    offsets = (quantiles - forecast[:, None]) * ~is_retired[:, None]
    part = {"forecast": forecast * ~is_retired, "source": source, "floor": floor, "is_imputed": is_imputed}
    part["naive"] = np.array([[model.naive_error, model.naive_rmse] for model in models])
    part["weights"] = np.array([model.weight for model in models])
    part["offsets"] = offsets[:, : len(plan.quantiles)]
    if stage.scoring:
        part["actual"] = np.array([load.values[plan.target] for load in loads])
        part["screened"] = np.isnan(part["actual"]) & ~np.isnan([load.stored[plan.target] for load in loads])
        part |= _baselines(loads, plan)
    if len(batch.groups):
        write_shares(stage.shares, batch, _group_shares(batch, models, loads, plan, forecast, offsets))
        write_members(stage.shares, batch, part["weights"], revisions=list(_revisions(batch, models, loads, plan)))
    at = min(stage.end, window.origins[-1])
    notes = {
        "failures": failures,
        "weights": part["weights"],
        "covariates": met.saved,
        "survey": None if stage.scoring else survey_batch(stage.screen, batch.loads, loads, window.first, at),
    }
    write_bundle(target, part | {"notes": notes})
    return notes


def _mark_screened(
    stage: ForecastStage, load: ScreenedLoad, forecast: np.ndarray, source: np.ndarray, quantiles: np.ndarray
) -> None:
    """Tell rejected or excluded readings from silence, and scale the fleet's profile to the level that they imply."""
    plan = stage.window.plan
    if not (rows := np.isin(source, [_STALE, _NEW])).any():
        return
    cutoffs = plan.cutoff + plan.clock.first
    rows &= ~load.is_silent(cutoffs - RECENT_DAYS * plan.clock.grid.slots, cutoffs)
    is_new = rows & (source == _NEW)
    source[rows] = np.where(is_new, SOURCES.index("fleet:screened"), SOURCES.index("profile:screened"))[rows]
    implied = implied_load(load.stored, load.findings, stage.window.first, is_power=stage.is_power)
    for cutoff in np.unique(plan.cutoff[is_new]):
        level = known_mean(implied[max(cutoff - _IMPLIED_DAYS * plan.clock.grid.slots, 0) : cutoff])
        own, usual = is_new & (plan.cutoff == cutoff), stage.fleet_profile.mean()
        if level > 0:
            forecast[own] = forecast[own] * level / usual if usual > 0 else level
            quantiles[:, own] = quantiles[:, own] * level / usual if usual > 0 else level


def _retired(stage: ForecastStage, batch: Batch, loads: list[ScreenedLoad], models: list[MeterModel]) -> np.ndarray:
    """For each meter and row: whether it has ended, or has been silent for `retire_after` while the fleet went on."""
    plan, screen = stage.window.plan, stage.screen
    ends = np.array([screen.lives.ends.get(row, stage.window.stop) for row in batch.loads.rows])
    is_retired = plan.target + plan.clock.first >= ends[:, None]
    if stage.retire_after is None:
        return is_retired
    cutoffs = plan.cutoff + plan.clock.first
    since = np.minimum(cutoffs, stage.end) - stage.retire_after
    for row, load, model, own in zip(batch.loads.rows, loads, models, is_retired, strict=True):
        if (is_silent := load.is_silent(since, cutoffs) & ~own).any():
            has_lived = model.profile is not None or _has_readings(
                screen, batch.loads.only(range(row, row + 1)), since[0]
            )
            own |= is_silent & ((np.searchsorted(load.arrivals, since) > 0) | has_lived)
    return is_retired


def _has_readings(screen: Screen, meter: LoadSlice, stop: int) -> bool:
    return stop > screen.first and not np.isnan(screen.lives.read(meter, screen.first, stop)).all()


def _baselines(loads: list[ScreenedLoad], plan: Plan) -> dict[str, np.ndarray]:
    together = baseline_forecasts(np.column_stack([load.values for load in loads]), plan)
    for i, load in enumerate(loads):
        for cutoffs, values in load.earlier:
            rows = np.isin(plan.cutoff + plan.clock.first, cutoffs)
            for name, then in baseline_forecasts(values, plan).items():
                together[name][rows, i] = then[rows]
    return {name: forecasts.T for name, forecasts in together.items()}


def _group_shares(
    batch: Batch,
    models: list[MeterModel],
    loads: list[ScreenedLoad],
    plan: Plan,
    forecast: np.ndarray,
    offsets: np.ndarray,
) -> dict[str, np.ndarray]:
    """A retired meter with a weight is still in its groups' series, so `forecast` has its profile and not zero."""
    weights, unsigned = np.array([model.weight for model in models]), abs(batch.members)
    departures = [departure_moments(own, model, plan) for own, model in zip(forecast, models, strict=True)]
    shares = {
        "series": contributions(batch.members, (load.values for load in loads), models, plan.clock),
        "forecast": (batch.members * (weights > 0)) @ forecast,
        "departure": unsigned @ np.stack(departures, axis=1),
    }
    if plan.quantiles:
        width = offsets[:, -1] - offsets[:, -2]
        shares["widths"] = np.array([[part @ width, part @ width**2] for part in (unsigned, unsigned * (weights == 0))])
    return shares


def _revisions(batch: Batch, models: list[MeterModel], loads: list[ScreenedLoad], plan: Plan) -> Iterator[list[Any]]:
    """For each earlier view: its meter's position, the cutoffs, and where and how the `contribution` then differed."""
    for i, (column, model, load) in enumerate(zip(batch.members.T, models, loads, strict=True)):
        for cutoffs, values in load.earlier if model.weight and column.any() else ():
            change = contribution(values, model, plan.clock) - contribution(load.values, model, plan.clock)
            change[0] *= column[column != 0][0]
            if len(at := np.flatnonzero(change[:, : max(cutoffs) - plan.clock.first].any(axis=0))):
                yield [i, cutoffs, at[0], change[:, at[0] : at[-1] + 1]]
