"""The spans of readings and covariates that tasks read."""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Self

import numpy as np

from dkernel.engine.fleet import Fleet
from dkernel.engine.scenarios import uncertain_covariates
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

    A training window has one origin, whose time of day the models are made for.
    """

    key: str
    store: Store = field(compare=False)
    first: int
    stop: int
    covariates: tuple[str, ...]
    region: str | None
    forecast: Forecast
    origins: tuple[int, ...]
    training: bool
    feature_version: int

    @classmethod
    def of(cls, fleet: Fleet, first: int, stop: int, origins: list[int], *, training: bool) -> Self:
        """The window ``first:stop`` under the settings of the fleet's job."""
        job, store = fleet.job, fleet.store.without_loads()
        settings = job.data.covariates, job.data.holidays, job.forecast
        key = digest(str(store.path), repr(store.manifest))
        return cls(key, store, first, stop, *settings, tuple(origins), training, fleet.feature_version)

    @property
    def plan(self) -> Plan:
        """The window's plan. A worker keeps it from one task to the next."""
        return _plan(self)

    def read(self, loads: LoadSlice) -> np.ndarray:
        """The readings of some meters over the window."""
        return loads.read(self.first, self.stop)


@lru_cache(maxsize=4)
def _plan(window: Window) -> Plan:
    clock = Clock.over(window.store.grid, window.first, window.stop, window.region)
    covariates = {name: window.store.covariate(name, window.first, window.stop) for name in window.covariates}
    spans = window.forecast.horizon, window.forecast.delay
    if window.training:
        plan = Plan.training(clock, covariates, *spans, window.origins[0])
    else:
        plan = Plan.forecasting(clock, covariates, *spans, np.array(window.origins))
    return replace(plan, quantiles=window.forecast.quantiles, feature_version=window.feature_version)


def training_window(fleet: Fleet, origin: int) -> Window:
    """The readings that models for `origin` are fitted on."""
    stop = min(fleet.cutoff(origin), fleet.store.stop)
    first = max(stop - fleet.grid.steps(fleet.job.data.window), fleet.store.first)
    for name in fleet.job.data.covariates:
        if np.isnan(fleet.store.covariate(name, first, stop)).all():
            raise InputError(
                f"The covariate {name!r} has no value from {fleet.grid.time(first).isoformat()} to "
                f"{fleet.grid.time(stop).isoformat()}, the readings to train on. Ingest it for that time, "
                "or remove it from data.covariates."
            )
    return Window.of(fleet, first, stop, [origin], training=True)


def forecast_window(fleet: Fleet, origins: list[int], stop: int | None = None) -> Window:
    """The span that forecasts from `origins` need, ending at `stop` at the latest."""
    grid, job = fleet.grid, fleet.job
    end = int(grid.after(origins[-1], job.forecast.horizon)[0])
    end = end if stop is None else min(end, stop)
    uncertain, ticks = uncertain_covariates(fleet), np.arange(origins[0], end)
    seams = grid.after(np.array(origins), job.forecast.scenarios.after)
    before_seam = ticks < seams[np.searchsorted(origins, ticks, "right") - 1]
    for name in job.data.covariates:
        lacking = np.isnan(fleet.store.covariate(name, origins[0], end))
        missing = np.flatnonzero(lacking & before_seam if name in uncertain else lacking)
        if len(missing):
            first, last = (grid.time(origins[0] + position).isoformat() for position in missing[[0, -1]])
            raise InputError(
                f"The covariate {name!r} has no value at {first}; {len(missing):,} of the steps to forecast "
                f"lack it, up to {last}. Add its forecast with "
                f"`dkernel ingest FILE --store {fleet.store.path} --as covariates`."
            )
    first = fleet.cutoff(origins[0]) - job.kind.memory_days * grid.slots
    if job.forecast.quantiles or job.kind.transform != "none":
        # The forecasts of a track record need a memory of their own.
        first = fleet.cutoff(first) - (TRACKED_DAYS + max(SCALE_FEATURE_DAYS - job.kind.memory_days, 0)) * grid.slots
        first -= grid.steps(job.forecast.horizon)
    return Window.of(fleet, first, end, origins, training=False)
