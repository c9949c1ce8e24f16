"""A job's covariates, without the values that screening rejects."""

import logging
from collections.abc import Iterable

import numpy as np

from dkernel.engine.readings.lives import ticks_of
from dkernel.errors import InputError, listing, suggest
from dkernel.forecasting.clock import holiday_calendar
from dkernel.forecasting.screening.covariates import extreme_days, is_temperature, screen_covariate
from dkernel.forecasting.screening.findings import Finding
from dkernel.job.data import Data, Period
from dkernel.store.reader import Store
from dkernel.timegrid import HOUR

logger = logging.getLogger(__name__)

Spans = tuple[tuple[int, int], ...]


class Covariates:
    """Some covariates of a store, screened over their whole history.

    Attributes
    ----------
    findings : dict
        For each, what screening rejected, with starts and stops in seconds.
    skipped : dict
        For each, the spans of seconds that are rejected or excluded.
    """

    def __init__(self, store: Store, names: Iterable[str], data: Data) -> None:
        self.store, self.findings, self.skipped = store, dict[str, list[Finding]](), dict[str, Spans]()
        for key, periods in {"exclude": data.exclude, "accept": data.accept}.items():
            for name in {name for period in periods for name in period.covariates} - set(store.manifest.covariates):
                raise InputError(
                    f"data.{key}: the store has no covariate {name!r}. {suggest(name, store.manifest.covariates)}"
                )
        for name in names:
            excluded, is_held = (
                self._seconds(name, data.exclude, "exclude"),
                store.manifest.covariates[name].fill == "hold",
            )
            found = screen_covariate(name, *store.history(name, excluded), is_held=is_held) if data.screen else []
            for span in self._seconds(name, data.accept, "accept"):
                found = [part for finding in found for part in finding.outside(*span)]
            self.findings[name] = found
            self.skipped[name] = (*excluded, *((finding.start, finding.stop) for finding in found))

    def read(self, name: str, first: int, stop: int) -> np.ndarray:
        """One of them at ticks ``first:stop``. A short rejected stretch is bridged, as any short gap is."""
        return self.store.covariate(name, first, stop, self.skipped[name])

    def log_rejected(self, first: int, stop: int) -> None:
        """Say which of them have rejected values among the ticks ``first:stop``."""
        low, high = self.store.grid.seconds(first), self.store.grid.seconds(stop)
        if names := [name for name, own in self.findings.items() if any(f.stop > low and f.start < high for f in own)]:
            logger.warning("Screening left out values of %s. `dkernel inspect` lists them.", listing(names))

    def excused_days(self, region: str | None, first: int, stop: int) -> frozenset[int]:
        """See `Rules.excused`: the days of extreme weather, and the holidays among the ticks ``first:stop``."""
        days, grid = set[int](), self.store.grid
        for name in filter(is_temperature, self.skipped):
            days |= extreme_days(*self.store.history(name, self.skipped[name]))
        if region:
            holidays = holiday_calendar(region, range(grid.time(first).year, grid.time(stop).year + 1))
            midnights = np.array(list(holidays), "datetime64[s]").astype(np.int64)
            for seconds in (3 * HOUR, 21 * HOUR):
                days.update((grid.at_wall(midnights + seconds) // grid.slots).tolist())
        return frozenset(days)

    def _seconds(self, name: str, periods: tuple[Period, ...], key: str) -> list[tuple[int, int]]:
        spans = (ticks_of(period, self.store.grid, key) for period in periods if name in period.covariates)
        return [(self.store.grid.seconds(start), self.store.grid.seconds(stop)) for start, stop in spans]
