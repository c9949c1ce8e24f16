"""Replaying the past for one model: its origins, its fits and forecasts, and its table."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dkernel.cluster.runner import Runner
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.driver import forecast_fleet
from dkernel.engine.tables import forecast_table, write_tables
from dkernel.engine.window import forecast_window, refuse_missing_covariates, training_window
from dkernel.errors import InputError
from dkernel.forecasting.blocks import Block, join_rows
from dkernel.forecasting.evaluation.scores import score_block

RANKING, COMPARED = "backtest-ranking.csv", "backtest-comparison"
"""What a comparison adds to the output folder."""

_DEFAULT_DAYS = 28


class Scored(NamedTuple):
    """See `BacktestResult`."""

    scores: pd.DataFrame
    sources: dict[str, int]
    ranking: pd.DataFrame | None = None
    paths: dict[str, Path] | None = None


class Replay:
    """A job's model over the origins of ``[backtest]``. Making one checks that the store has what it needs.

    Attributes
    ----------
    origins : ndarray
        Ticks.
    failure : str or None
        After `run`: the reason for the first failed fit or forecast.
    """

    def __init__(self, fleet: Fleet) -> None:
        self.fleet, self.origins = fleet, _origins(fleet)
        self.failure: str | None = None
        self._windows = [
            (training_window(fleet, run[0]), forecast_window(fleet, run, fleet.end))
            for run in _between_refits(fleet, self.origins)
        ]
        for _, future in self._windows:
            refuse_missing_covariates(fleet, future)

    def run(self, work: Path, runner: Runner) -> Iterator[Block]:
        """Run the tasks now, and return their results a batch at a time."""
        streams = []
        for number, (past, future) in enumerate(self._windows):
            folder = work / f"fit-{number}"
            version = fit_fleet(self.fleet, past, folder, runner)
            result = forecast_fleet(self.fleet, version, future, folder, runner, scoring=True)
            self.failure = self.failure or next(iter((version.record.failures | result.failures).values()), None)
            streams.append(result.blocks)
        return map(join_rows, zip(*streams, strict=True))

    def write(self, blocks: Iterable[Block], target: Path) -> Scored:
        """Write the forecasts, and score them on the way."""
        job, grid = self.fleet.job, self.fleet.grid
        scores, sources = list[pd.DataFrame](), Counter[str]()

        def tables() -> Iterator[pa.Table]:
            for block in blocks:
                scores.append(score_block(block, job.forecast.quantiles))
                yield forecast_table(block, grid, job.kind_name, sources)

        write_tables(target, tables(), grid.timezone)
        return Scored(pd.concat(scores), dict(sources))


def _origins(fleet: Fleet) -> np.ndarray:
    grid, store, job = fleet.grid, fleet.store, fleet.job
    start = job.backtest.start
    if start is None:
        days = min(_DEFAULT_DAYS, max((fleet.end - store.first) // grid.slots // 5, 1))
        start = str(grid.time(fleet.end - 1).date() - pd.Timedelta(days=days - 1))
    first = fleet.origin(start, "backtest.start")
    if first >= fleet.end:
        raise InputError(
            f"backtest.start is {start}, but the readings end at {grid.time(fleet.end).isoformat()}. "
            "Choose an earlier day."
        )
    return grid.every(first, job.backtest.every or job.forecast.horizon, fleet.end)


def _between_refits(fleet: Fleet, origins: np.ndarray) -> list[list[int]]:
    refit = fleet.job.backtest.refit
    cuts = np.searchsorted(origins, fleet.grid.every(origins[0], refit, fleet.end) if refit else [])
    return [run.tolist() for run in np.split(origins, cuts) if len(run)]
