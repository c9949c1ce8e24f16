"""Reconciling the tasks' base forecasts, so that meters add up to their groups."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dkernel.engine.fleet import Batch
from dkernel.engine.forecast.stage import ForecastStage
from dkernel.engine.groups import GroupSums
from dkernel.forecasting.blocks import Block, quantile_column
from dkernel.forecasting.evaluation.baselines import BASELINES
from dkernel.forecasting.evaluation.group_loads import group_actual, group_shares, stand_ins
from dkernel.forecasting.forecast_series import BY_MODEL, SOURCES
from dkernel.forecasting.intervals.fallback import logistic_quantiles, summed_width
from dkernel.forecasting.plan import Plan
from dkernel.forecasting.reconciliation import adjustments, lone_departure
from dkernel.store.bundle import read_bundle

_LARGEST_DEPARTURE = 0.25  # of the weight of a group


@dataclass(frozen=True)
class GroupForecasts:
    """The groups' base forecasts, with NaN where a group has none.

    Attributes
    ----------
    forecast : ndarray of shape (n_groups, n_rows)
    naive : ndarray of shape (n_groups, 2)
        The scales of the MASE and the RMSSE.
    offsets : ndarray of shape (n_groups, n_levels, n_rows)
        The quantiles less the forecast.
    """

    forecast: np.ndarray
    naive: np.ndarray
    offsets: np.ndarray


def reconciled_blocks(
    stage: ForecastStage, batches: list[Batch], sums: GroupSums, own: GroupForecasts
) -> Iterator[Block]:
    """Each batch's forecasts, moved towards those of its groups, and then the groups as their sums."""
    plan, multipliers = stage.window.plan, np.zeros_like(own.forecast)
    if sums.groups.names:
        own = _without_departures(own, sums, plan)
        multipliers = adjustments(sums.groups.members, sums.weights, own.forecast - sums.totals["forecast"])
    ticks = plan.origin + plan.clock.first, plan.target + plan.clock.first
    final = GroupSums(sums.groups, 0)
    for batch in batches:
        part = read_bundle(stage.work / f"forecasts-{batch.number}")
        weights, source = sums.weights[batch.loads.rows.start : batch.loads.rows.stop, None], part["source"]
        move = weights * (batch.members.T @ multipliers[batch.groups]) * (source == BY_MODEL)
        columns, scored = {"forecast": np.maximum(part["forecast"] + move, part["floor"])}, {}
        columns |= _quantile_columns(stage, columns["forecast"], part["offsets"], part["floor"])
        exporting = abs(batch.members) @ (part["floor"] < 0) + (batch.members < 0).sum(axis=1, keepdims=True)
        final.add(batch, exporting=exporting, forecast=batch.members @ columns["forecast"])
        final.add(batch, imputed=abs(batch.members) @ part["is_imputed"])
        if stage.scoring:
            columns["actual"] = part["actual"]
            scored = {name: part[name] for name in (*BASELINES, "screened")} | {"fallback": source != BY_MODEL}
            _add_scored(final, batch, columns, scored, source)
        block = Block(batch.ids, *ticks, columns, source, part["is_imputed"], scored, *part["naive"].T)
        if kept := [i for i, row in enumerate(batch.loads.rows) if row not in stage.screen.lives.omitted]:
            yield block if len(kept) == len(batch.ids) else block.only(kept)

    if sums.groups.names:
        columns, scored = {"forecast": final.totals["forecast"]}, {}
        if len(stage.levels):
            offsets = _group_offsets(stage, sums, own.offsets)
            floor = np.where(final.totals["exporting"], -np.inf, 0)
            columns |= _quantile_columns(stage, columns["forecast"], offsets, floor)
        if stage.scoring:
            scored = {name: final.totals[name] for name in (*BASELINES, "screened", "stand_ins")}
            columns["actual"], scored["fallback"] = group_actual(final.totals["actual"])
        source = np.where(np.isnan(own.forecast), SOURCES.index("sum"), BY_MODEL)
        naive_error, naive_rmse = own.naive.T
        is_imputed = final.totals["imputed"] > 0
        yield Block(sums.groups.names, *ticks, columns, source, is_imputed, scored, naive_error, naive_rmse, True)


def _without_departures(own: GroupForecasts, sums: GroupSums, plan: Plan) -> GroupForecasts:
    """Drop a group's base forecast from an origin at which a large member has left the level that it was fitted on.

    The two would disagree over that one meter, and reconciliation would spread the difference over the others.
    """
    _, starts, origin, counts = np.unique(plan.origin, return_index=True, return_inverse=True, return_counts=True)
    squares = np.add.reduceat(lone_departure(sums.totals["departure"], sums.group_weights), starts, axis=1) / counts
    blank = np.where(squares[:, origin] > _LARGEST_DEPARTURE**2, np.nan, 0)
    return replace(own, forecast=own.forecast + blank, offsets=own.offsets + blank[:, None])


def _add_scored(
    final: GroupSums, batch: Batch, columns: dict[str, np.ndarray], scored: dict[str, np.ndarray], source: np.ndarray
) -> None:
    """A member with a gap, or with no baseline, adds as much error to a group's baselines as to its forecast."""
    actual, forecast = columns["actual"], columns["forecast"]
    final.add(batch, actual=group_shares(batch.members, actual, forecast, source))
    final.add(batch, stand_ins=batch.members @ stand_ins(actual, forecast, source))
    final.add(batch, screened=abs(batch.members) @ scored["screened"])
    for name in BASELINES:
        final.add(batch, **{name: batch.members @ np.where(np.isnan(actual + scored[name]), forecast, scored[name])})


def _quantile_columns(
    stage: ForecastStage, forecast: np.ndarray, offsets: np.ndarray, floor: np.ndarray
) -> dict[str, np.ndarray]:
    levels = enumerate(stage.window.forecast.quantiles)
    return {quantile_column(level): np.maximum(forecast + offsets[:, i], floor) for i, level in levels}


def _group_offsets(stage: ForecastStage, sums: GroupSums, own: np.ndarray) -> np.ndarray:
    """Each group's quantiles less its forecast.

    Its own model's are widened for the meters outside its series. With none, its meters' widths add
    as those of weakly correlated errors do.
    """
    everyone, outside = (summed_width(*widths)[:, None] for widths in sums.totals["widths"])
    width = np.maximum(own[:, -1:] - own[:, -2:-1], np.finfo(np.float32).tiny)
    summed = everyone / 2 * logistic_quantiles(stage.levels)[:, None]
    return np.where(np.isnan(own), summed, own * np.hypot(1, outside / width))
