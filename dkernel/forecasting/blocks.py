"""Forecasts in memory, a batch of series at a time."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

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
    is_imputed : ndarray of shape (n_series, n_rows)
        Whether a row's origin lacked some of its covariates.
    scored : dict of ndarray of shape (n_series, n_rows)
        In a backtest: each of `BASELINES`, the share of the forecast that was a ``fallback``, and
        whether the reading was ``screened`` out. For groups, the ``stand_ins`` that both the forecast and
        the actual hold for meters that have not begun.
    naive_error, naive_rmse : ndarray of shape (n_series,)
        The scales of the MASE and the RMSSE.
    """

    names: list[str]
    origin: np.ndarray
    time: np.ndarray
    columns: dict[str, np.ndarray]
    source: np.ndarray
    is_imputed: np.ndarray
    scored: dict[str, np.ndarray]
    naive_error: np.ndarray
    naive_rmse: np.ndarray
    is_groups: bool = False

    def only(self, series: list[int]) -> Self:
        """Some of the series."""
        return replace(
            self,
            names=[self.names[i] for i in series],
            columns={name: values[series] for name, values in self.columns.items()},
            source=self.source[series],
            is_imputed=self.is_imputed[series],
            scored={name: values[series] for name, values in self.scored.items()},
            naive_error=self.naive_error[series],
            naive_rmse=self.naive_rmse[series],
        )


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
        is_imputed=joined(block.is_imputed for block in blocks),
        scored={name: joined(block.scored[name] for block in blocks) for name in first.scored},
    )
