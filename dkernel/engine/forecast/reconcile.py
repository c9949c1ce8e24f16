"""Reconciling the tasks' base forecasts, so that meters add up to their groups."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dkernel.engine.fleet import Batch
from dkernel.engine.forecast.tasks import ForecastStage
from dkernel.engine.groups import GroupSums
from dkernel.forecasting.blocks import Block, quantile_column
from dkernel.forecasting.forecast_series import BY_MODEL, SOURCES
from dkernel.forecasting.intervals.fallback import logistic_quantiles, summed_width
from dkernel.forecasting.reconciliation import adjustments
from dkernel.store.bundle import read_bundle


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
    multipliers = np.zeros_like(own.forecast)
    if sums.groups.names:
        disagreement = np.nan_to_num(own.forecast - sums.totals["forecast"])
        multipliers = adjustments(sums.groups.members, sums.weights, disagreement)
    plan = stage.window.plan
    ticks = (plan.origin + plan.clock.first, plan.target + plan.clock.first)
    final = GroupSums(sums.groups, 0)
    for batch in batches:
        part = read_bundle(stage.work / f"forecasts-{batch.number}")
        weights = sums.weights[batch.loads.rows.start : batch.loads.rows.stop, None]
        move = weights * (batch.members.T @ multipliers[batch.groups]) * (part["source"] == BY_MODEL)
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
        yield Block(batch.ids, *ticks, columns, part["source"], scored, *part["naive"].T)

    if sums.groups.names:
        columns, scored = {"forecast": final.totals["forecast"]}, None
        if len(stage.levels):
            offsets, floor = _group_offsets(stage, sums, own.offsets), np.where(final.totals["exporting"], -np.inf, 0)
            columns |= _quantile_columns(stage, columns["forecast"], offsets, floor)
        if stage.scoring:
            gaps, scorable = final.totals["counts"] > 0
            columns["actual"] = np.where(gaps, np.nan, final.totals["actual"])
            scored = np.where(scorable, final.totals["scored"], np.nan)
        source = np.where(np.isnan(own.forecast), SOURCES.index("sum"), BY_MODEL)
        yield Block(
            sums.groups.names, *ticks, columns, source, scored, own.naive[:, 0], own.naive[:, 1], is_groups=True
        )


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
