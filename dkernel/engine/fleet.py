"""A job's view of a store: its batches of meters, and its groups."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from dkernel.engine.covariates.source import Covariates
from dkernel.engine.covariates.statements import Statements, attribute_column
from dkernel.engine.readings.end import ReadingsEnd, readings_end
from dkernel.engine.readings.lives import Lives, group_signs
from dkernel.engine.readings.screen import Screen
from dkernel.errors import InputError, listing
from dkernel.forecasting import features
from dkernel.forecasting.clock import Clock
from dkernel.forecasting.fallback import RECENT_DAYS
from dkernel.forecasting.reconciliation import Groups
from dkernel.forecasting.screening.findings import Rules
from dkernel.job.data import CURATION_KEYS
from dkernel.job.schema import Job
from dkernel.readers.units import is_energy
from dkernel.store.files.arrays import digest
from dkernel.store.manifest import TILE_METERS
from dkernel.store.reader import Store
from dkernel.store.tiles import LoadSlice
from dkernel.store.versions import Version
from dkernel.timegrid import DAY, HOUR, Grid, Span

logger = logging.getLogger(__name__)

MOST_CELLS = 2**24
"""The readings that a task should hold at once, where there is a choice: 134 MB."""

_FEWEST_BATCHES, _MOST_BATCHES = 12, 2048
_USUAL_BATCH = 64
_EXCUSED_AHEAD = RECENT_DAYS + 1  # days, as far as a screen may read beyond the end of the fleet's readings


@dataclass(frozen=True)
class Batch:
    """The meters of one task, and the groups that they count towards. `signs` is `members` in a byte each."""

    number: int
    ids: list[str]
    loads: LoadSlice
    groups: np.ndarray
    signs: np.ndarray

    @property
    def members(self) -> np.ndarray:
        """The block of `Groups.members` between its groups and its meters."""
        return self.signs.astype(np.float64)


class Fleet:
    """A store, by default the job's own, checked against the job. An `ArrayStore` serves as well."""

    def __init__(self, job: Job, store: Store | None = None, feature_version: int | None = None) -> None:
        self.job = job
        self.store = store or Store(job.store)
        self.feature_version = feature_version or features.FEATURE_VERSION
        self.grid = self.store.grid
        self._screens: dict[tuple[int, tuple[int, ...]], Screen] = {}
        self.covariates = Covariates.of(self.store, job.data.covariates, job.data)
        self.statements = Statements.of(job.data, self.store, self.covariates)
        self.days_off = job.data.read_days_off()
        if job.forecast.horizon.seconds % self.grid.step:
            raise InputError(
                f"forecast.horizon is {job.forecast.horizon}; make it a whole number of the store's "
                f"{Span(self.grid.step)} steps."
            )
        self.lives = Lives.of(job.data, self.store)
        if taken := set(self.groups.names).intersection(self.store.meters):
            raise InputError(
                f"The store has a meter called {listing(taken)}, and the job asks for a group of that name. "
                "Drop the group from [data], or rename the meter."
            )

    @cached_property
    def groups(self) -> Groups:
        """The groups that the job asks for."""
        return self.groups_with(self.signs)

    def groups_with(self, signs: np.ndarray) -> Groups:
        """The job's groups, with these signs for their members."""
        values = {
            name: attribute_column(self.store, name, "group_by").fillna("").tolist() for name in self.job.data.group_by
        }
        for column, (new, earlier) in product(values.values(), self.lives.predecessors.items()):
            column[new] = next(filter(None, (column[row] for row in (new, *earlier))), "")
        return Groups.of(len(self.store.meters), values, self.job.data.total, signs)

    @cached_property
    def content(self) -> str:
        """A digest of all that the store holds, whose arrays are named for their content, and of what counts of it."""
        keys = self.job.data.model_dump(mode="json", include=CURATION_KEYS)
        return digest(self.store.manifest.content(), keys, self.days_off)

    @cached_property
    def inputs(self) -> str:
        """A digest of all that a forecast depends on: the job, the `content` and any file of scenarios."""
        file = self.job.forecast.scenarios.file
        scenarios = np.fromfile(file, np.uint8) if file and file.is_file() else None
        return digest(self.job.model_dump(mode="json"), self.content, self.store.manifest.edited, scenarios)

    @cached_property
    def signs(self) -> np.ndarray:
        """The `group_signs`, with 0 for a meter that is excluded."""
        signs = group_signs(self.job.data, self.store, self.lives)
        signs[list(self.lives.omitted)] = 0
        return signs

    @cached_property
    def readings_end(self) -> ReadingsEnd:
        """Where the bulk of the readings end."""
        return readings_end(self.store, self.lives.ends)

    @property
    def end(self) -> int:
        """The tick of `readings_end`."""
        return self.readings_end.tick

    @cached_property
    def rules(self) -> Rules | None:
        """The rules of screening, or None if the job turns it off."""
        if not self.job.data.screen:
            return None
        # A price needs a transform, is not summed, and is in no unit of energy or power.
        is_load = bool(self.groups.names) or is_energy(self.store.manifest.unit) is not None
        is_spiky = self.job.model.get("transform", "none") != "none" and not is_load
        return Rules(frozenset(self.covariates.extreme_days() | self._holidays()), is_spiky=is_spiky)

    def _holidays(self) -> set[int]:
        """See `Rules.excused`: the days that are a holiday for any meter."""
        grid, data, days = self.grid, self.job.data, set[int]()
        regions = (
            self.store.attributes[data.holidays_by].reindex(self.store.meters).dropna() if data.holidays_by else ()
        )
        for region in {data.holidays, *regions} if data.holidays or data.holidays_by or self.days_off.days else ():
            clock = Clock.over(grid, self.store.first, self.end + _EXCUSED_AHEAD * grid.slots, region, self.days_off)
            midnights = clock.dates[clock.holiday()].astype("datetime64[s]").astype(np.int64)
            for seconds in (3 * HOUR, 21 * HOUR):
                days.update((grid.at_wall(midnights + seconds) // grid.slots).tolist())
        return days

    def screen(self, stop: int, cutoffs: Sequence[int] = ()) -> Screen:
        """The screen of the readings before the tick `stop`, which also knows how the feed looked at these cutoffs."""
        stop = min(stop, self.store.stop, self.end + RECENT_DAYS * self.grid.slots)
        earlier = tuple(cutoff for cutoff in cutoffs if cutoff < stop)
        if (stop, earlier) not in self._screens:
            first = min([stop, *earlier]) - self.grid.steps(self.job.data.window)
            plain = Screen(self.grid, self.store.first, self.lives, self.rules)
            self._screens[stop, earlier] = plain.with_feed(self.store, first, stop, np.array(earlier, int))
        return self._screens[stop, earlier]

    def batch_size(self, count: int, *, light: bool = False) -> int:
        """A power of two, so that batches align with chunks. It does not depend on the cluster.

        Each batch costs a task and a few files. So `light` work, such as refits, goes in larger
        batches, and so does a fleet that has enough of them for any cluster.
        """
        length = min(self.grid.steps(self.job.data.window), self.end - self.store.first)
        wanted = min(TILE_METERS if light else count // _MOST_BATCHES, TILE_METERS, MOST_CELLS // max(length, 1))
        size = min(count // _FEWEST_BATCHES, max(wanted, _USUAL_BATCH))
        return self.job.batch_size or 1 << max(size.bit_length() - 1, 0)

    def batches(self, size: int) -> list[Batch]:
        """All meters in batches of `size`."""
        batches = []
        for number, loads in enumerate(self.store.slices(size)):
            groups, members = self.groups.touching(loads.rows)
            batches.append(Batch(number, self.store.ids(loads), loads, groups, members.astype(np.int8)))
        return batches

    @property
    def next_origin(self) -> int:
        """The end of the readings or, under a gate closure, the midnight that the next gate after them is for."""
        forecast = self.job.forecast
        if forecast.gate_closure is None:
            return self.end
        # Readings that stop a little before or after their usual time are still those of the same gate.
        wall = self.grid.wall(np.array([self.end])) + forecast.delay.seconds + forecast.lead - 1
        return int(self.grid.at_wall(wall // DAY * DAY)[0])

    def warn_of_unused_readings(self, origin: int) -> None:
        """For a default origin: say so if the job's delay throws the newest readings away."""
        forecast = self.job.forecast
        if forecast.gate_closure is None and (cutoff := self.cutoff(origin)) < self.end:
            logger.warning(
                "The origin is the end of the readings, so forecast.delay = %s leaves out those from %s on. To use "
                'them and forecast the day after, set forecast.gate_closure = "10:00" or give --origin.',
                forecast.delay,
                self.grid.time(cutoff).isoformat(),
            )

    def origin(self, when: str | None, name: str = "--origin") -> int:
        """The tick of the time `when`; by default, the `next_origin`."""
        tick = self.next_origin if when is None else self.grid.tick(when, name)
        if when is None and self.readings_end.strays:
            logger.warning(
                "The fleet's readings end at %s. Those of %s that are dated later do not move the origin.",
                self.grid.time(tick).isoformat(),
                listing(self.readings_end.strays),
            )
        if self.cutoff(tick) <= self.store.first:
            raise InputError(
                f"No reading has arrived by {self.grid.time(tick).isoformat()}: the first is at "
                f"{self.grid.time(self.store.first).isoformat()}. Choose a later {name}, or a shorter delay."
            )
        return tick

    def cutoff(self, origin: int) -> int:
        """The tick of the first reading that has not arrived by `origin`."""
        return int(self.grid.before(origin, self.job.forecast.delay)[0])

    def made_at(self, origins: np.ndarray) -> np.ndarray:
        """The second at which the forecast from each of these ticks is made: the origin, or the gate before it."""
        if not (lead := self.job.forecast.lead):
            return self.grid.seconds(origins)
        gates = (self.grid.wall(origins) + lead) // DAY * DAY - lead
        return Grid(1, self.grid.timezone).at_wall(gates)

    def excess_failures(self, version: Version, failures: Mapping[str, str]) -> str | None:
        """What to tell the user if more meters have failed than the job allows. Groups do not count."""
        groups, count, allowed = set(self.groups.names), len(self.store.meters), self.job.data.max_failed
        failed = [name for name in failures if name not in groups]
        if len(failed) <= allowed * count:
            return None
        return (
            f"{len(failed):,} of {count:,} meters failed in version {version.name}, and data.max_failed allows "
            f"{allowed:.0%}. `dkernel status` lists them. The first is {failed[0]!r}: {failures[failed[0]]}"
        )
