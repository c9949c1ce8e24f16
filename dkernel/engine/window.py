"""The spans of readings and covariates that tasks read."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

import numpy as np

from dkernel.engine.fleet import Fleet
from dkernel.engine.readings.covariates import Spans
from dkernel.engine.readings.screen import Screen
from dkernel.engine.scenarios import missing_covariates
from dkernel.errors import InputError
from dkernel.forecasting.clock import Clock
from dkernel.forecasting.intervals.calibration import TRACKED_DAYS
from dkernel.forecasting.intervals.scale_features import SCALE_FEATURE_DAYS
from dkernel.forecasting.plan import Plan
from dkernel.job.forecast import Forecast
from dkernel.store.arrays import digest
from dkernel.store.reader import Store
from dkernel.store.tiles import LoadSlice


@dataclass(frozen=True)
class Window:
    """A span of ticks, and what a task needs to make a plan for it without the store's whole manifest.

    A training window has one origin, whose time of day the models are made for. Each covariate
    comes with the spans that are skipped. A window that is used only for its plan has no `screen`.
    """

    key: str
    store: Store = field(compare=False)
    first: int
    stop: int
    covariates: tuple[tuple[str, Spans], ...]
    region: str | None
    forecast: Forecast
    origins: tuple[int, ...]
    training: bool
    feature_version: int
    screen: Screen | None = field(compare=False)

    @classmethod
    def of(
        cls, fleet: Fleet, first: int, stop: int, origins: list[int], *, training: bool, screen: Screen | None = None
    ) -> Self:
        """The window ``first:stop`` under the settings of the fleet's job."""
        job, store = fleet.job, fleet.store.without_loads()
        settings = tuple(fleet.covariates.skipped.items()), job.data.holidays, job.forecast
        key = digest(str(store.path), repr(store.manifest))
        return cls(key, store, first, stop, *settings, tuple(origins), training, fleet.feature_version, screen)

    @property
    def plan(self) -> Plan:
        """The window's plan. A worker keeps it from one task to the next."""
        return _plan(self)

    def read(self, loads: LoadSlice, tally: Counter[str] | None = None) -> np.ndarray:
        """The screened readings of some meters over a training window; see `Screen.for_training`."""
        assert self.screen is not None
        return self.screen.for_training(loads, self.first, self.stop, tally)


@lru_cache(maxsize=4)
def _plan(window: Window) -> Plan:
    clock = Clock.over(window.store.grid, window.first, window.stop, window.region)
    covariates = {
        name: window.store.covariate(name, window.first, window.stop, skipped) for name, skipped in window.covariates
    }
    spans = window.forecast.horizon, window.forecast.delay
    if window.training:
        plan = Plan.training(clock, covariates, *spans, window.origins[0])
    else:
        plan = Plan.forecasting(clock, covariates, *spans, np.array(window.origins))
    return replace(plan, quantiles=window.forecast.quantiles, feature_version=window.feature_version)


def training_window(fleet: Fleet, origin: int) -> Window:
    """The readings that models for `origin` are fitted on."""
    stop = min(fleet.cutoff(origin), fleet.end)
    first = max(stop - fleet.grid.steps(fleet.job.data.window), fleet.store.first)
    for name in fleet.job.data.covariates:
        if np.isnan(fleet.covariates.read(name, first, stop)).all():
            raise InputError(
                f"The covariate {name!r} has no value from {fleet.grid.time(first).isoformat()} to "
                f"{fleet.grid.time(stop).isoformat()}, the readings to train on. Ingest it for that time, "
                "or remove it from data.covariates."
            )
    return Window.of(fleet, first, stop, [origin], training=True, screen=fleet.screen(stop))


def forecast_window(fleet: Fleet, origins: list[int], stop: int | None = None) -> Window:
    """The span that forecasts from `origins` need, ending at `stop` at the latest."""
    grid, job = fleet.grid, fleet.job
    end = int(grid.after(origins[-1], job.forecast.horizon)[0])
    end = end if stop is None else min(end, stop)
    screen = fleet.screen(end, [fleet.cutoff(origin) for origin in origins])
    first = fleet.cutoff(origins[0]) - job.kind.memory_days * grid.slots
    if job.forecast.quantiles or job.kind.transform != "none":
        # The forecasts of a track record need a memory of their own.
        first = fleet.cutoff(first) - (TRACKED_DAYS + max(SCALE_FEATURE_DAYS - job.kind.memory_days, 0)) * grid.slots
        first -= grid.steps(job.forecast.horizon)
    return Window.of(fleet, first, end, origins, training=False, screen=screen)


def refuse_missing_covariates(fleet: Fleet, window: Window, *, screened: bool = False) -> None:
    """Raise unless the store has the covariates of a forecast window. See `missing_covariates`."""
    if message := missing_covariates(fleet, window.origins, window.stop, screened=screened):
        raise InputError(message)
