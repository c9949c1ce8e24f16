"""Scoring a backtest's series, and testing one backtest against another."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dkernel.errors import InputError, suggest
from dkernel.forecasting.blocks import Block, quantile_column
from dkernel.forecasting.evaluation import metrics
from dkernel.forecasting.evaluation.baselines import BASELINES

_LOSSES = ("squared", "absolute", "pinball")


def score_block(block: Block, levels: Sequence[float] = ()) -> pd.DataFrame:
    """The rows of `BacktestResult.scores` for a block with quantiles at `levels`."""
    actual, losses = block.columns["actual"], block_losses(block, levels)
    mae, rmse = _means(losses["absolute"]), _means(losses["squared"]) ** 0.5
    percentages = _percentages(losses["error"], actual - block.scored["stand_ins"] if block.is_groups else actual)
    scores = {
        "level": "group" if block.is_groups else "meter",
        "readings": np.count_nonzero(~np.isnan(actual), axis=1),
        "mae": mae,
        "rmse": rmse,
        "mase": _ratios(mae, block.naive_error),
        "mape": _means(abs(percentages)),
        "rmsse": _ratios(rmse, block.naive_rmse),
        "rmspe": _means(percentages**2) ** 0.5,
    }
    for name in BASELINES:
        ours, theirs = losses["squared"], (block.scored[name] - actual) ** 2
        scores[f"skill_{name}"] = 1 - _ratios(_means(ours + 0 * theirs), _means(theirs + 0 * ours)) ** 0.5
    if levels:
        quantiles = np.stack([block.columns[quantile_column(level)] for level in levels], axis=-1)
        by_series = pd.DataFrame(_quantile_scores(*series, levels) for series in zip(actual, quantiles, strict=True))
        scores |= {"pinball": _means(losses["pinball"])} | {name: by_series[name].to_numpy() for name in by_series}
    scores["fallback_share"] = _means(np.where(np.isnan(actual), np.nan, block.scored["fallback"]))
    scores["screened"] = block.scored["screened"].sum(axis=1).astype(int)
    return pd.DataFrame(scores, pd.Index(block.names, name="meter"))


def _means(values: np.ndarray) -> np.ndarray:
    """Each series' `metrics.known_mean`."""
    is_known = ~np.isnan(values)
    return _ratios(np.where(is_known, values, 0).sum(axis=1), np.count_nonzero(is_known, axis=1))


def _ratios(errors: np.ndarray, scales: np.ndarray) -> np.ndarray:
    return np.array(list(map(metrics.ratio, errors.tolist(), scales.tolist())))


def _percentages(errors: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """As for `metrics.mape`: none for a series that has a scored reading of zero or less."""
    is_undefined = ((actual <= 0) & ~np.isnan(errors)).any(axis=1, keepdims=True)
    return 100 * errors / np.where(is_undefined, np.nan, actual)


def block_losses(block: Block, levels: Sequence[float]) -> dict[str, np.ndarray]:
    """The `metrics.row_losses` of a backtest's block with quantiles at `levels`."""
    quantiles = {level: block.columns[quantile_column(level)] for level in levels}
    return metrics.row_losses(block.columns["actual"], block.columns["forecast"], quantiles)


def _quantile_scores(actual: np.ndarray, quantiles: np.ndarray, levels: Sequence[float]) -> dict[str, float]:
    scores = {
        "crps": metrics.crps(actual, quantiles, levels),
        "pit_distance": metrics.pit_distance(metrics.pit(actual, quantiles, levels)),
    }
    for low, high in np.argwhere(np.triu(abs(np.add.outer(levels, levels) - 1) < 1e-9, 1)):
        size, ends = f"{100 * (levels[high] - levels[low]):g}", (quantiles[:, low], quantiles[:, high])
        scores[f"coverage_{size}"] = metrics.coverage(actual, *ends)
        scores[f"winkler_{size}"] = metrics.winkler(actual, *ends, 2 * levels[low])
    return scores


def shared_quantiles(table: pd.DataFrame, other: pd.DataFrame) -> dict[str, float]:
    """The level of each quantile column that both tables have."""
    return metrics.quantile_columns(table.columns.intersection(other.columns))


def error_memory(origins: Any, ends: Any) -> int:
    """Over how many origins losses may be correlated: while horizons overlap, or the cube root of their count.

    `ends` has the last time that each origin forecasts.
    """
    overlap = int((origins.searchsorted(ends, "right") - np.arange(len(ends))).max())
    return max(overlap, round(len(ends) ** (1 / 3)))


def compare_tables(table: pd.DataFrame, other: pd.DataFrame, loss: str) -> pd.DataFrame:
    """See `BacktestResult.compare`. The errors from one origin go together, so the test is on their mean loss."""
    if loss not in _LOSSES:
        raise InputError(f"There is no loss {loss!r}. {suggest(loss, _LOSSES)}")
    columns, keys = shared_quantiles(table, other), ["meter", "origin", "time"]
    if loss == "pinball" and not columns:
        raise InputError("The two backtests have no quantile in common. Give both the same forecast.quantiles.")

    def losses(rows: pd.DataFrame, name: str) -> pd.DataFrame:
        return rows[keys].assign(**{name: metrics.table_losses(rows, rows["actual"], columns)[loss]}).dropna()

    both = losses(table, "loss").merge(losses(other, "other_loss"), on=keys)
    if both.empty:
        raise InputError("The two backtests share no scored row. Give both the same store and [backtest] table.")
    ends = both.groupby("origin")["time"].max()
    horizon = error_memory(ends.index, ends)
    by_origin = both.groupby(["meter", "origin"])[["loss", "other_loss"]].mean().groupby("meter")
    tests = {name: metrics.diebold_mariano(rows["loss"], rows["other_loss"], horizon) for name, rows in by_origin}
    return both.groupby("meter")[["loss", "other_loss"]].mean().join(pd.DataFrame(list(tests.values()), list(tests)))
