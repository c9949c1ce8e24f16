"""The spans of readings and covariates that tasks read."""

import time
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Self

import numpy as np

from dkernel.engine.covariates.locations import Location, Locator
from dkernel.engine.covariates.source import Covariates, Known
from dkernel.engine.fleet import Fleet
from dkernel.engine.readings.end import sampled_chunks
from dkernel.engine.readings.screen import Screen
from dkernel.errors import InputError
from dkernel.forecasting.clock import Clock, DaysOff
from dkernel.forecasting.intervals.calibration import TRACKED_DAYS
from dkernel.forecasting.intervals.scale_features import SCALE_FEATURE_DAYS
from dkernel.forecasting.plan import Plan
from dkernel.job.forecast import Forecast
from dkernel.store.tiles import LoadSlice
from dkernel.timegrid import DAY, Grid


@dataclass(frozen=True)
class Window:
    """A span of ticks, and what a task needs to make a plan for it without the store's whole manifest.

    A training window has one origin, whose time of day the models are made for, and a `locator`. A window that is
    used only for its plan has no `screen`.

    Attributes
    ----------
    known : Known
        What counts of the covariates in its plans.
    made_at : tuple of int
        For each origin, the second at which its forecast is made; empty if the origins see observed covariates.
    location : Location
        That of a series that has none of its own.
    """

    covariates: Covariates
    first: int
    stop: int
    region: str | None
    days_off: DaysOff
    forecast: Forecast
    origins: tuple[int, ...]
    training: bool
    feature_version: int
    known: Known
    made_at: tuple[int, ...] = ()
    location: Location = field(default=Location(), compare=False)
    screen: Screen | None = field(default=None, compare=False)
    locator: Locator | None = field(default=None, compare=False)

    @classmethod
    def of(
        cls, fleet: Fleet, first: int, stop: int, origins: list[int], *, training: bool, screen: Screen | None = None
    ) -> Self:
        """The window ``first:stop`` under the settings of the fleet's job."""
        job, made_at = fleet.job, int(fleet.made_at(np.array(origins[:1]))[0])
        settings = job.data.holidays, fleet.days_off, job.forecast, tuple(origins), training, fleet.feature_version
        return cls(
            fleet.covariates, first, stop, *settings, Known(made_at, made_at) if training else Known(), screen=screen
        )

    @property
    def grid(self) -> Grid:
        """The store's."""
        return self.covariates.store.grid

    @property
    def plan(self) -> Plan:
        """The plan at the window's own `location`."""
        return self.plan_at(self.location)

    def plan_at(self, location: Location) -> Plan:
        """The plan of a series. A worker keeps the last few from one task to the next."""
        return _plan(self, location._replace(stated=""))

    def locate(self, meter: str, load: np.ndarray) -> Location:
        """A meter's location, from its `load` over a training window."""
        return self.locator.locate(meter, load, self.location) if self.locator else self.location

    def plan_for(self, meter: str, load: np.ndarray) -> Plan:
        """The plan at the location that `locate` finds."""
        return self.plan_at(self.locate(meter, load))

    def read(self, loads: LoadSlice, tally: Counter[str] | None = None, only: list[int] | None = None) -> np.ndarray:
        """The screened readings of some meters over a training window; see `Screen.for_training`."""
        assert self.screen is not None
        return self.screen.for_training(loads, self.first, self.stop, tally, only)


@lru_cache(maxsize=6)
def _plan(window: Window, location: Location) -> Plan:
    columns, values_at = location.columns(window.covariates.names), partial(site_values, window)
    covariates = {name: window.covariates.combined(column, values_at) for name, column in columns.items()}
    return rows_of(window, location.region).with_covariates(location.completed(covariates))


@lru_cache(maxsize=16)
def rows_of(window: Window, region: str | None) -> Plan:
    """The window's plan without covariates, under the holidays of a region other than the job's if one is given."""
    clock = Clock.over(window.grid, window.first, window.stop, region or window.region, window.days_off)
    spans = window.forecast.horizon, window.forecast.delay
    if window.training:
        plan = Plan.training(clock, {}, *spans, window.origins[0])
    else:
        plan = Plan.forecasting(clock, {}, *spans, np.array(window.origins))
    return replace(plan, quantiles=window.forecast.quantiles, feature_version=window.feature_version)


@lru_cache(maxsize=256)
def site_values(window: Window, name: str, site: str | None) -> np.ndarray:
    """One site's values over a window. All plans share them, so they must not be changed."""
    return window.covariates.read(name, window.first, window.stop, site, window.known)


def training_window(fleet: Fleet, origin: int, location: Location | None = None) -> Window:
    """The readings that models for `origin` are fitted on. The fleet's `location` is found unless it is given."""
    stop = min(fleet.cutoff(origin), fleet.end)
    first = max(stop - fleet.grid.steps(fleet.job.data.window), fleet.store.first)
    window = Window.of(fleet, first, stop, [origin], training=True, screen=fleet.screen(stop))
    for name in fleet.job.data.covariates:
        if not fleet.covariates.sites(name) and np.isnan(site_values(window, name, None)).all():
            raise InputError(
                f"The covariate {name!r} has no value from {fleet.grid.time(first).isoformat()} to "
                f"{fleet.grid.time(stop).isoformat()}, the readings to train on. Ingest it for that time, "
                "or remove it from data.covariates."
            )
    locator = Locator(fleet.covariates, fleet.statements, window.known, (first, stop), window.region)
    if location is None and locator.sited:
        sample = sampled_chunks(fleet.store)
        location = locator.default(np.vstack([window.read(loads) for loads in sample]))
    return replace(window, locator=locator, location=location or Location())


def forecast_window(
    fleet: Fleet, origins: list[int], stop: int | None = None, *, observed: bool = False, is_live: bool = False
) -> Window:
    """The span that forecasts from `origins` need, ending at `stop` at the latest.

    Each origin sees the covariates as they were issued, unless they are to be `observed`. A forecast that `is_live`
    is made now, which may be some hours after its origin, and sees whatever has come by now.
    """
    grid, job = fleet.grid, fleet.job
    end = int(grid.after(origins[-1], job.forecast.horizon)[0])
    end = end if stop is None else min(end, stop)
    screen = fleet.screen(end, [fleet.cutoff(origin) for origin in origins])
    first = fleet.cutoff(origins[0]) - job.kind.memory_days * grid.slots
    if job.forecast.quantiles or job.kind.transform != "none":
        # The forecasts of a track record need a memory of their own.
        first = fleet.cutoff(first) - (TRACKED_DAYS + max(SCALE_FEATURE_DAYS - job.kind.memory_days, 0)) * grid.slots
        first -= grid.steps(job.forecast.horizon)
    window = Window.of(fleet, first, end, origins, training=False, screen=screen)
    if observed:
        return window
    made_at = fleet.made_at(np.array(origins))
    if is_live and (now := int(time.time())) < grid.seconds(end) + DAY:
        made_at = np.maximum(made_at, now + 1)
    return replace(window, made_at=tuple(made_at.tolist()), known=Known(issued=int(made_at[0])))
