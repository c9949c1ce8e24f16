"""Forecasts in memory, a batch of series at a time, and their form in output files."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from dkernel.forecasting.outlook import MODEL, SOURCES
from dkernel.timegrid import Grid
from dkernel.workflows.tables import text_column, time_column


@dataclass(frozen=True)
class Block:
    """The forecasts of some series.

    Attributes
    ----------
    names : list of str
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
    is_groups : bool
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


def forecast_table(block: Block, grid: Grid, kind: str, tally: Counter[str]) -> pa.Table:
    """A block as ``meter, origin, time, forecast``, any quantiles, ``source``, then any ``actual``.

    `tally` gains, for each source, the count of meters that have a row from it.
    """
    count, labels = len(block.names), [kind if source == MODEL else source for source in SOURCES]
    if not block.is_groups:
        tally.update({labels[i]: int((block.source == i).any(axis=1).sum()) for i in np.unique(block.source)})
    numbers = {name: pa.array(values.ravel(), from_pandas=True) for name, values in block.columns.items()}
    last = {"actual": numbers.pop("actual")} if "actual" in numbers else {}
    return pa.table(
        {
            "meter": text_column(block.names, np.repeat(np.arange(count), len(block.time))),
            "origin": time_column(grid, np.tile(block.origin, count)),
            "time": time_column(grid, np.tile(block.time, count)),
            **numbers,
            "source": text_column(labels, block.source.ravel()),
            **last,
        }
    )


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
