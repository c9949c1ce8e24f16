"""Replaying the past for one model: its origins, its fits and forecasts, and its table."""

from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from dkernel.cluster.runner import Runner
from dkernel.engine.covariates.notes import CovariateNotes
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.driver import forecast_fleet
from dkernel.engine.forecast.views import refuse_missing_covariates
from dkernel.engine.tables import forecast_table, write_tables
from dkernel.engine.window import forecast_window, training_window
from dkernel.engine.workload import fit_seconds, forecast_seconds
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
    issued: dict[str, float]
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
    issued : CovariateNotes
        After `run`.
    """

    def __init__(self, fleet: Fleet) -> None:
        self.fleet, self.origins = fleet, _origins(fleet)
        self.failure: str | None = None
        self.issued = CovariateNotes()
        self._observed: list[Iterator[Block]] = []
        weather = fleet.job.backtest.weather
        self._windows = [
            (training_window(fleet, run[0]), forecast_window(fleet, run, fleet.end, observed=weather == "observed"))
            for run in _between_refits(fleet, self.origins)
        ]
        for _, future in self._windows:
            refuse_missing_covariates(future)

    @property
    def seconds(self) -> float:
        """A rough CPU time of `run`."""
        return sum(
            fit_seconds(self.fleet, past) + forecast_seconds(self.fleet, future) for past, future in self._windows
        )

    def run(self, work: Path, runner: Runner) -> Iterator[Block]:
        """Run the tasks now, and return their results a batch at a time."""
        streams, notes, fleet = [], [], self.fleet
        for number, (past, future) in enumerate(self._windows):
            folder = work / f"fit-{number}"
            version = fit_fleet(self.fleet, past, folder, runner)
            result = forecast_fleet(self.fleet, version, future, folder, runner, scoring=True)
            self.failure = self.failure or next(iter((version.record.failures | result.failures).values()), None)
            result.covariates.refuse_missing(fleet.store)
            streams.append(result.blocks)
            notes.append(result.covariates.saved)
            if fleet.job.backtest.weather == "both":
                observed = forecast_window(fleet, list(future.origins), fleet.end, observed=True)
                self._observed.append(
                    forecast_fleet(fleet, version, observed, folder / "observed", runner, scoring=True).blocks
                )
        self.issued = CovariateNotes.of(notes)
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
        table = pd.concat(scores)
        if self._observed:
            ideal = pd.concat(
                score_block(join_rows(part), job.forecast.quantiles) for part in zip(*self._observed, strict=True)
            )
            table = table.assign(rmse_observed=ideal["rmse"], weather_cost=table["rmse"] / ideal["rmse"] - 1)
        shares = {name: issued / max(steps, 1) for name, (issued, steps) in self.issued.steps.items()}
        return Scored(table, dict(sources), {name: shares.get(name, 0.0) for name in job.data.covariates})


def describe_weather(issued: dict[str, float], scores: pd.DataFrame) -> str:
    """Which values of the covariates a backtest used, and what their errors cost if that was measured."""
    if not any(issued.values()):
        note = "Covariates: as observed. A live forecast has only forecasts of the weather, and will be less accurate."
        return note * bool(issued)
    whole, part = {0.0: "as observed", 1.0: "as issued"}, "as issued for {:.1%} of the steps, and else as observed"
    shares = (f"{name} {whole.get(share) or part.format(share)}" for name, share in issued.items())
    text = f"Covariates: {'; '.join(shares)}."
    if "weather_cost" in scores:
        cost = scores.loc[scores["level"] == "meter", "weather_cost"].median()
        text += f" Their errors change the median meter's RMSE by {cost:+.1%}."
    return text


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
