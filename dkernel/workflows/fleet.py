"""A job's view of a store: its batches of meters, its groups, and the windows that tasks read."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from dkernel.errors import InputError, listing, suggest
from dkernel.forecasting.clock import Clock
from dkernel.forecasting.hierarchy import Groups
from dkernel.forecasting.plan import Plan
from dkernel.store.arrays import digest
from dkernel.store.manifest import TILE_METERS, Manifest
from dkernel.store.reader import Store
from dkernel.store.tiles import LoadSlice
from dkernel.timegrid import Span
from dkernel.workflows.job import Job

MOST_CELLS = 2**24
"""The readings that a task should hold at once, where there is a choice: 134 MB."""

_FEWEST_BATCHES, _MOST_BATCHES = 12, 2048
_USUAL_BATCH = 64


@dataclass(frozen=True)
class Batch:
    """The meters of one task, and the groups that they count towards."""

    number: int
    ids: list[str]
    loads: LoadSlice
    groups: np.ndarray
    members: np.ndarray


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
    horizon: Span
    delay: Span
    quantiles: tuple[float, ...]
    origins: tuple[int, ...]
    training: bool

    @classmethod
    def of(cls, job: Job, store: Store, first: int, stop: int, origins: list[int], *, training: bool) -> Self:
        """The window ``first:stop`` under the settings of `job`."""
        grid, names = store.grid, job.data.covariates
        light = Manifest(grid.timezone, grid.step, grid.phase, covariates=store.manifest.covariates)
        settings = (names, job.data.holidays, job.forecast.horizon, job.forecast.delay, job.forecast.quantiles)
        key = digest(str(store.path), repr(light))
        return cls(key, Store(store.path, light), first, stop, *settings, tuple(origins), training)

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
    if window.training:
        plan = Plan.training(clock, covariates, window.horizon, window.delay, window.origins[0])
    else:
        plan = Plan.forecasting(clock, covariates, window.horizon, window.delay, np.array(window.origins))
    return replace(plan, quantiles=window.quantiles)


class Fleet:
    """The store of a job, checked against it."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.store = Store(job.store)
        self.grid = self.store.grid
        for name in job.data.covariates:
            self.store.covariate(name, 0, 0)
        if job.forecast.horizon.seconds % self.grid.step:
            raise InputError(
                f"forecast.horizon is {job.forecast.horizon}; make it a whole number of the store's "
                f"{Span(self.grid.step)} steps."
            )
        if taken := set(self.groups.names).intersection(self.store.meters):
            raise InputError(
                f"The store has a meter called {listing(taken)}, and the job asks for a group of that name. "
                "Drop the group from [data], or rename the meter."
            )

    @cached_property
    def groups(self) -> Groups:
        """The groups that the job asks for."""
        attributes, meters = self.store.attributes, self.store.meters
        for name in self.job.data.group_by:
            if name not in attributes:
                raise InputError(
                    f"data.group_by: the store has no meter attribute {name!r}. {suggest(name, attributes)} "
                    "Add attributes with `dkernel ingest FILE --store PATH --as meters`."
                )
        values = {n: attributes[n].reindex(meters).fillna("").tolist() for n in self.job.data.group_by}
        return Groups.of(len(meters), values, self.job.data.total)

    @cached_property
    def content(self) -> str:
        """A digest of all that the store holds. Its arrays are named for their content."""
        return digest(asdict(self.store.manifest))

    def batch_size(self, count: int, *, light: bool = False) -> int:
        """A power of two, so that batches align with chunks. It does not depend on the cluster.

        Each batch costs a task and a few files. So `light` work, such as refits, goes in larger
        batches, and so does a fleet that has enough of them for any cluster.
        """
        length = min(self.grid.steps(self.job.data.window), self.store.stop - self.store.first)
        wanted = min(TILE_METERS if light else count // _MOST_BATCHES, TILE_METERS, MOST_CELLS // max(length, 1))
        size = min(count // _FEWEST_BATCHES, max(wanted, _USUAL_BATCH))
        return self.job.batch_size or 1 << max(size.bit_length() - 1, 0)

    def batches(self, size: int) -> list[Batch]:
        """All meters in batches of `size`."""
        return [
            Batch(number, self.store.ids(loads), loads, *self.groups.touching(loads.rows))
            for number, loads in enumerate(self.store.slices(size))
        ]

    def origin(self, when: str | None, name: str = "--origin") -> int:
        """The tick of the time `when`; by default, the end of the readings."""
        tick = self.store.stop if when is None else self.grid.tick(when, name)
        if self.cutoff(tick) <= self.store.first:
            raise InputError(
                f"No reading has arrived by {self.grid.time(tick).isoformat()}: the first is at "
                f"{self.grid.time(self.store.first).isoformat()}. Choose a later {name}, or a shorter delay."
            )
        return tick

    def cutoff(self, origin: int) -> int:
        """The tick of the first reading that has not arrived by `origin`."""
        return origin - self.grid.steps(self.job.forecast.delay)
