"""Forecasts in memory, a batch of series at a time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Block:
    """The forecasts of some series.

    Attributes
    ----------
    origin, time : ndarray of shape (n_rows,)
        Ticks.
    columns : dict of ndarray of shape (n_series, n_rows)
        The output's numeric columns: ``forecast``, the quantiles, and in a backtest ``actual``.
    source : ndarray of shape (n_series, n_rows)
        Indices into `SOURCES`.
    scored : ndarray of shape (2 + len(BASELINES), n_series, n_rows) or None
        In a backtest: the actual, the forecast and each baseline. A group's are sums over the
        meters that have all of them, so that one meter's gap does not leave the group unscored.
    naive_error, naive_rmse : ndarray of shape (n_series,)
        The scales of the MASE and the RMSSE.
    """

    names: list[str]
    origin: np.ndarray
    time: np.ndarray
    columns: dict[str, np.ndarray]
    source: np.ndarray
    scored: np.ndarray | None
    naive_error: np.ndarray
    naive_rmse: np.ndarray
    is_groups: bool = False


def quantile_column(level: float) -> str:
    """The name of a quantile's column in outputs, such as ``q0.1``."""
    return f"q{float(level)!r}"


def join_rows(blocks: Sequence[Block]) -> Block:
    """The same series' forecasts from consecutive runs of origins, as one block."""

    def joined(arrays: Iterable[Any]) -> np.ndarray:
        return np.concatenate(list(arrays), axis=-1)

    first = blocks[0]
    return replace(
        first,
        origin=joined(block.origin for block in blocks),
        time=joined(block.time for block in blocks),
        columns={name: joined(block.columns[name] for block in blocks) for name in first.columns},
        source=joined(block.source for block in blocks),
        scored=None if first.scored is None else joined(block.scored for block in blocks),
    )
