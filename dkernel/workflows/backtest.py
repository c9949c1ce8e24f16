"""`dkernel backtest`: forecast from many past origins, and score the result beside the baselines."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from distributed import Client

from dkernel.cluster.runner import Progress
from dkernel.errors import InputError
from dkernel.timegrid import DAY, Span
from dkernel.workflows.blocks import Block, forecast_table, join_rows
from dkernel.workflows.clusters import ClusterFile, running
from dkernel.workflows.fitting import fit_fleet, training_window
from dkernel.workflows.fleet import Fleet
from dkernel.workflows.job import JobLike, load_job
from dkernel.workflows.predicting import forecast_fleet, forecast_window
from dkernel.workflows.scores import compare_tables, score_block
from dkernel.workflows.tables import read_table, table_path, write_tables
from dkernel.workflows.workspace import resumable

_DEFAULT_DAYS = 28


@dataclass(frozen=True)
class BacktestResult:
    """A written backtest.

    Attributes
    ----------
    path : Path
    origins : pandas.DatetimeIndex
    scores : pandas.DataFrame
        A row for each meter and group, indexed by name: ``level`` ("meter" or "group"), the count
        of ``readings`` scored, ``mae``, ``rmse``, ``mase``, ``mape``, ``rmsse``, ``rmspe``, and
        ``skill_persistence``, ``skill_last_week`` and ``skill_week_mean``. With quantiles, also
        ``pinball``, ``crps`` and ``pit_distance``, and for each central interval among them such
        columns as ``coverage_80`` and ``winkler_80``.
    sources : dict
        For each source, the count of meters that have a row from it.
    """

    path: Path
    origins: pd.DatetimeIndex
    scores: pd.DataFrame
    sources: dict[str, int]

    def read(self) -> pd.DataFrame:
        """The table ``meter, origin, time, forecast``, any quantiles, ``source, actual``."""
        return read_table(self.path)

    def compare(self, other: "BacktestResult | str | PathLike[str]", loss: str = "squared") -> pd.DataFrame:
        """Diebold-Mariano tests of this backtest against another, on the rows that both have.

        Parameters
        ----------
        other : BacktestResult or path
        loss : {"squared", "absolute", "pinball"}, default="squared"

        Returns
        -------
        pandas.DataFrame
            For each meter and group: the mean ``loss`` and ``other_loss``, the ``statistic``, which
            is negative where this backtest is better, and its two-sided ``p_value``.
        """
        theirs = other.read() if isinstance(other, BacktestResult) else read_backtest(other)
        return compare_tables(self.read(), theirs, loss)


def read_backtest(path: str | PathLike[str]) -> pd.DataFrame:
    """The table that a backtest wrote to `path`."""
    try:
        table = read_table(Path(path))
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {error}. Give the output of `dkernel backtest`.") from None
    if not {"meter", "origin", "time", "forecast", "actual"} <= set(table):
        raise InputError(f"{path} is not a backtest's table. Give the output of `dkernel backtest`.")
    return table


def backtest(
    job: JobLike,
    *,
    output: str | PathLike[str] | None = None,
    client: Client | None = None,
    cluster: ClusterFile | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> BacktestResult:
    """Train on the past and forecast from each origin of ``[backtest]``. No version is published.

    Parameters
    ----------
    job : path or Job
    output : path, default=backtest.parquet in the job's output folder
        A .parquet or .csv file. The scores go to backtest-scores.csv in that folder.
    client, cluster, workers, progress
        See `train`.
    """
    fleet = Fleet(load_job(job))
    job, grid = fleet.job, fleet.grid
    target = job.output / "backtest.parquet" if output is None else table_path(output)
    origins = _origins(fleet)
    windows = [
        (training_window(fleet, run[0]), forecast_window(fleet, run, fleet.store.stop))
        for run in _between_refits(fleet, origins)
    ]
    scores, sources = list[pd.DataFrame](), Counter[str]()

    def tables(streams: Sequence[Iterator[Block]]) -> Iterator[pa.Table]:
        for block in map(join_rows, zip(*streams, strict=True)):
            scores.append(score_block(block, job.forecast.quantiles))
            yield forecast_table(block, grid, job.kind_name, sources)

    with resumable(fleet, "backtest") as work:
        streams = []
        with running(client, cluster, workers, progress) as runner:
            for number, (past, future) in enumerate(windows):
                folder = work / f"fit-{number}"
                version = fit_fleet(fleet, past, folder, runner)
                streams.append(forecast_fleet(fleet, version, future, folder, runner, scoring=True))
        write_tables(target, tables(streams), grid.timezone)
        table = pd.concat(scores)
        write_tables(job.output / "backtest-scores.csv", [pa.table(table.reset_index())], grid.timezone)
    return BacktestResult(target, grid.times(origins), table, dict(sources))


def _origins(fleet: Fleet) -> np.ndarray:
    grid, store, job = fleet.grid, fleet.store, fleet.job
    start = job.backtest.start
    if start is None:
        days = min(_DEFAULT_DAYS, max((store.stop - store.first) // grid.slots // 5, 1))
        start = str(grid.time(store.stop - 1).date() - pd.Timedelta(days=days - 1))
    first = fleet.origin(start, "backtest.start")
    if first >= store.stop:
        raise InputError(
            f"backtest.start is {start}, but the readings end at {grid.time(store.stop).isoformat()}. "
            "Choose an earlier day."
        )
    return _every(fleet, first, job.backtest.every or job.forecast.horizon)


def _every(fleet: Fleet, first: int, span: Span) -> np.ndarray:
    """Ticks `span` apart, from `first` to the end of the readings."""
    count = ((fleet.store.stop - first) * fleet.grid.step + DAY) // max(span.seconds, fleet.grid.step) + 1
    ticks = fleet.grid.after(first, span, np.arange(count))
    return ticks[ticks < fleet.store.stop]


def _between_refits(fleet: Fleet, origins: np.ndarray) -> list[list[int]]:
    refit = fleet.job.backtest.refit
    cuts = np.zeros(1, int) if refit is None else np.searchsorted(origins, _every(fleet, origins[0], refit))
    return [run.tolist() for run in np.split(origins, cuts) if len(run)]
