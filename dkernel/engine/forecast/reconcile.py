"""Reconciling the base forecasts, a batch at a time, so that meters add up to their groups."""

from pathlib import Path

import numpy as np

from dkernel.engine.fleet import Batch
from dkernel.engine.forecast.stage import ForecastStage
from dkernel.engine.groups import GroupBatch, add_shares, write_shares
from dkernel.engine.window import rows_of
from dkernel.filesystem import appears
from dkernel.forecasting.blocks import Block, quantile_column
from dkernel.forecasting.evaluation.baselines import BASELINES
from dkernel.forecasting.evaluation.group_loads import group_actual, group_shares, stand_ins
from dkernel.forecasting.forecast_series import BY_MODEL, SOURCES
from dkernel.store.files.atomic import draft
from dkernel.store.files.bundle import read_bundle

_MULTIPLIERS, _FINAL = "multipliers.npy", "reconciled"


def write_multipliers(work: Path, multipliers: np.ndarray) -> None:
    """Write the groups' `adjustments`, as a plain array of which a task can read just its own rows."""
    with draft(work / _MULTIPLIERS) as path:
        np.save(path, multipliers)


def reconciled(stage: ForecastStage, batch: Batch | GroupBatch) -> Block | None:
    """A batch's final forecasts; None if all of its meters are excluded. Groups need those of all meters first."""
    return _group_block(stage, batch) if isinstance(batch, GroupBatch) else _meter_block(stage, batch)


def _meter_block(stage: ForecastStage, batch: Batch) -> Block | None:
    """The meters' forecasts, moved towards those of their groups. Writes what they then add to those."""
    part = read_bundle(stage.work / f"forecasts-{batch.number}")
    forecast, source, floor = part["forecast"], part["source"], part["floor"]
    if len(batch.groups):
        appears(stage.work / _MULTIPLIERS)
        multipliers = np.load(stage.work / _MULTIPLIERS, mmap_mode="r")[batch.groups]
        forecast = forecast + part["weights"][:, None] * (batch.members.T @ multipliers) * (source == BY_MODEL)
    columns, scored = _columns(stage, np.maximum(forecast, floor), part["offsets"], floor), {}
    if stage.scoring:
        columns["actual"] = part["actual"]
        scored = {name: part[name] for name in (*BASELINES, "screened")} | {"fallback": source != BY_MODEL}
    block = Block(batch.ids, *_ticks(stage), columns, source, part["is_imputed"], scored, *part["naive"].T)
    if len(batch.groups):
        write_shares(stage.work / _FINAL, batch, _shares(batch.members, block, floor))
    kept = [i for i, row in enumerate(batch.loads.rows) if row not in stage.screen.lives.omitted]
    return block if len(kept) == len(batch.ids) else block.only(kept) if kept else None


def _group_block(stage: ForecastStage, groups: GroupBatch) -> Block:
    """The groups as the sums of their meters."""
    own, sums = read_bundle(stage.work / f"group-forecasts-{groups.number}"), add_shares(stage.work / _FINAL, groups)
    columns, scored = _columns(stage, sums["forecast"], own["offsets"], np.where(sums["exporting"], -np.inf, 0)), {}
    if stage.scoring:
        scored = {name: sums[name] for name in (*BASELINES, "screened", "stand_ins")}
        columns["actual"], scored["fallback"] = group_actual(sums["actual"])
    source, (naive_error, naive_rmse) = np.where(own["has_own"], BY_MODEL, SOURCES.index("sum")), own["naive"].T
    return Block(
        groups.names, *_ticks(stage), columns, source, sums["imputed"] > 0, scored, naive_error, naive_rmse, True
    )


def _shares(members: np.ndarray, block: Block, floor: np.ndarray) -> dict[str, np.ndarray]:
    """A member with a gap, or with no baseline, adds as much error to a group's baselines as to its forecast."""
    forecast = block.columns["forecast"]
    shares = {
        "forecast": members @ forecast,
        "exporting": abs(members) @ (floor < 0) + (members < 0).sum(axis=1, keepdims=True),
        "imputed": abs(members) @ block.is_imputed,
    }
    if block.scored:
        actual = block.columns["actual"]
        shares["actual"] = group_shares(members, actual, forecast, block.source)
        shares["stand_ins"] = members @ stand_ins(actual, forecast, block.source)
        shares["screened"] = abs(members) @ block.scored["screened"]
        for name in BASELINES:
            shares[name] = members @ np.where(np.isnan(actual + block.scored[name]), forecast, block.scored[name])
    return shares


def _ticks(stage: ForecastStage) -> tuple[np.ndarray, np.ndarray]:
    plan = rows_of(stage.window, None)
    return plan.origin + plan.clock.first, plan.target + plan.clock.first


def _columns(
    stage: ForecastStage, forecast: np.ndarray, offsets: np.ndarray, floor: np.ndarray
) -> dict[str, np.ndarray]:
    levels = enumerate(stage.window.forecast.quantiles)
    quantiles = {quantile_column(level): np.maximum(forecast + offsets[:, i], floor) for i, level in levels}
    return {"forecast": forecast, **quantiles}
