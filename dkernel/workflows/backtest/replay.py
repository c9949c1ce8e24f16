"""Replaying the past for one model: its origins, its fits and forecasts, and its table."""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dkernel.cluster.runner import Runner
from dkernel.engine.covariates.notes import CovariateNotes
from dkernel.engine.fit.driver import fit_fleet
from dkernel.engine.fleet import Fleet
from dkernel.engine.forecast.driver import FleetForecast, forecast_fleet
from dkernel.engine.forecast.output import ForecastTable
from dkernel.engine.forecast.views import refuse_missing_covariates
from dkernel.engine.window import forecast_window, training_window
from dkernel.engine.workload import fit_seconds, forecast_seconds
from dkernel.errors import InputError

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


class Tables(NamedTuple):
    """A model's forecasts, and with ``weather = "both"`` those that saw the observed weather."""

    own: ForecastTable
    observed: ForecastTable | None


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
        self._forecasts, self._observed = list[FleetForecast](), list[FleetForecast]()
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

    def run(self, work: Path, runner: Runner) -> Tables:
        """Run all the tasks."""
        self.forecast(work, runner)
        return self.tabulate(runner)

    def forecast(self, work: Path, runner: Runner) -> None:
        """Run the model's own tasks."""
        notes, fleet = [], self.fleet
        for number, (past, future) in enumerate(self._windows):
            folder = work / f"fit-{number}"
            version = fit_fleet(self.fleet, past, folder, runner)
            result = forecast_fleet(self.fleet, version, future, folder, runner, scoring=True)
            self.failure = self.failure or next(iter((version.record.failures | result.failures).values()), None)
            result.covariates.refuse_missing(fleet.store)
            self._forecasts.append(result)
            notes.append(result.covariates.saved)
            if fleet.job.backtest.weather == "both":
                observed = forecast_window(fleet, list(future.origins), fleet.end, observed=True)
                self._observed.append(
                    forecast_fleet(fleet, version, observed, folder / "observed", runner, scoring=True)
                )
        self.issued = CovariateNotes.of(notes)

    def tabulate(self, runner: Runner) -> Tables:
        """Reconcile and score what `forecast` has made."""
        tabulate = partial(ForecastTable, kind=self.fleet.job.kind_name, runner=runner)
        return Tables(tabulate(self._forecasts), tabulate(self._observed) if self._observed else None)

    def write(self, tables: Tables, target: Path) -> Scored:
        """Write the forecasts, and return their scores."""
        tables.own.write(target)
        job, table = self.fleet.job, tables.own.scores
        if tables.observed:
            ideal = tables.observed.scores["rmse"]
            table = table.assign(rmse_observed=ideal, weather_cost=table["rmse"] / ideal - 1)
        shares = {name: issued / max(steps, 1) for name, (issued, steps) in self.issued.steps.items()}
        return Scored(table, tables.own.sources, {name: shares.get(name, 0.0) for name in job.data.covariates})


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
