"""A job's covariates at each site: screened, with issued forecasts under the observations, and with stand-ins."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import NamedTuple, Self

import numpy as np

from dkernel.engine.covariates.stand_ins import stand_ins
from dkernel.engine.readings.lives import ticks_of
from dkernel.errors import InputError, listing, suggest
from dkernel.forecasting.screening.covariates import extreme_days, is_temperature, screen_covariate
from dkernel.forecasting.screening.findings import Finding
from dkernel.forecasting.weather.blends import Blend
from dkernel.forecasting.weather.issues import latest
from dkernel.job.data import Data, Period
from dkernel.store.covariates.resampling import LONGEST_BRIDGE
from dkernel.store.files.arrays import digest
from dkernel.store.reader import Store

logger = logging.getLogger(__name__)

Spans = tuple[tuple[int, int], ...]

_REFERENCE_SITES = 4


class Known(NamedTuple):
    """The seconds before which observations count, and up to which issued forecasts do."""

    observed: float = np.inf
    issued: float = np.inf


class Screened(NamedTuple):
    """The times and values that screening leaves, and what it rejected, with starts and stops in seconds."""

    table: np.ndarray
    findings: list[Finding]


@dataclass(frozen=True)
class Covariates:
    """Some covariates of a store. It is small enough to send to a task, and a process keeps what it has read.

    A site of None stands for the values that have no site.

    Attributes
    ----------
    key : str
        A digest of all else.
    first : int
        The tick of the first reading. No site stands in for another before it.
    excluded, accepted : dict
        For each covariate, the spans of seconds of ``data.exclude`` and ``data.accept``.
    """

    key: str
    names: tuple[str, ...]
    is_screened: bool
    store: Store = field(compare=False)
    first: int = field(compare=False)
    excluded: dict[str, Spans] = field(compare=False)
    accepted: dict[str, Spans] = field(compare=False)

    @classmethod
    def of(cls, store: Store, names: Iterable[str], data: Data) -> Self:
        """Check the names, and the keys of ``[data]``, against the store."""
        names, manifest = tuple(names), store.manifest
        for key, periods in {"exclude": data.exclude, "accept": data.accept}.items():
            for name in {name for period in periods for name in period.covariates} - set(manifest.covariates):
                raise InputError(
                    f"data.{key}: the store has no covariate {name!r}. {suggest(name, manifest.covariates)}"
                )

        def seconds(name: str, periods: tuple[Period, ...], key: str) -> Spans:
            spans = (ticks_of(period, store.grid, key) for period in periods if name in period.covariates)
            return tuple((store.grid.seconds(start), store.grid.seconds(stop)) for start, stop in spans)

        excluded = {name: seconds(name, data.exclude, "exclude") for name in names}
        accepted = {name: seconds(name, data.accept, "accept") for name in names}
        entries = [vars(store.describe(name)) for name in names]
        key = digest(str(store.path), str(manifest.grid), entries, manifest.places, store.first, excluded, accepted)
        return cls(key, names, data.screen, store.without_loads(), store.first, excluded, accepted)

    @property
    def as_stored(self) -> Self:
        """These covariates with nothing screened out or excluded."""
        nothing: dict[str, Spans] = dict.fromkeys(self.names, ())
        return replace(self, key=f"{self.key} as stored", is_screened=False, excluded=nothing)

    def sites(self, name: str) -> list[str]:
        """Those of one covariate; none if it has the same values for all meters."""
        return _sites(self, name)

    def has_issues(self, name: str) -> bool:
        """Whether the store has forecasts of it that have an issue time."""
        return bool(self.store.describe(name).issue_tiles)

    def reference_sites(self, name: str) -> Sequence[str | None]:
        """A few sites that stand for the whole fleet."""
        sites = self.sites(name)
        return sites[:: -(-len(sites) // _REFERENCE_SITES)] if sites else [None]

    def observations(self, name: str, site: str | None = None) -> Screened:
        """The observations at one site, screened over their whole history."""
        return _observations(self, name, site)

    def screened(self, name: str, table: np.ndarray) -> Screened:
        """Screen sorted times and values, which are the last two rows of `table`."""
        table, found = _without(table, self.excluded[name]), []
        if self.is_screened:
            found = screen_covariate(name, *table[-2:], is_held=self.store.describe(name).fill == "hold")
        for span in self.accepted[name]:
            found = [part for finding in found for part in finding.outside(*span)]
        return Screened(_without(table, [(finding.start, finding.stop) for finding in found]), found)

    def issues(self, name: str, site: str | None, span: tuple[int, int]) -> np.ndarray:
        """The issue times, times and values of the forecasts for a span of seconds, by time and then by issue.

        A site that has none of its own gets those that have no site.
        """
        if not (table := self.store.issues(name, site, span)).size and site is not None:
            table = self.store.issues(name, None, span)
        table = table[:, (table[1] >= span[0]) & (table[1] < span[1])]
        return table[:, np.argsort(table[1], kind="stable")]

    def overlaid(self, name: str, observations: np.ndarray, issues: np.ndarray) -> np.ndarray:
        """Observations, and where there are none the `latest` of the `issues`, as a table like those."""
        table = np.hstack([issues, np.vstack([np.full(observations.shape[1], np.inf), observations])])
        bridge = max(LONGEST_BRIDGE, self.store.describe(name).step)
        return latest(table[:, np.argsort(table[1], kind="stable")], bridge)

    def read(self, name: str, first: int, stop: int, site: str | None = None, known: Known | None = None) -> np.ndarray:
        """One site's values at ticks ``first:stop``. A short rejected stretch is bridged, as any short gap is.

        Where there is no observation the latest forecast counts, and failing that other sites stand in.
        """
        known = known or Known()
        until = min(*known, self.store.grid.seconds(stop))
        return self.covered(name, site, first, until, partial(self.own, name, first, stop, known))

    def combined(self, column: Blend | str, values_at: Callable[[str, str | None], np.ndarray]) -> np.ndarray:
        """A blend, or a covariate that has none, from ``values_at(name, site)``."""
        if isinstance(column, str):
            return values_at(column, None)
        values = np.array([values_at(column.covariate, site) for site in column.sites])
        return column.combine(values, covers=self.store.describe(column.covariate).fill != "hold")

    def covered(
        self, name: str, site: str | None, first: int, until: float, values_at: Callable[[str | None], np.ndarray]
    ) -> np.ndarray:
        """``values_at(site)``, which start at the tick `first`, with gaps filled from the sites that are most like it.

        Those are chosen by the observations before the second `until`. Values that have no site come last.
        """
        values = values_at(site)
        if site is None or not np.isnan(values[..., max(self.first - first, 0) :]).any():
            return values
        if others := stand_ins(self, name, site, until):
            values = _filled(values, others, values_at)
        return np.where(np.isnan(values), values_at(None), values) if self.store.describe(name).tiles else values

    def own(self, name: str, first: int, stop: int, known: Known, site: str | None) -> np.ndarray:
        """As `read`, with no stand-ins."""
        table, span = self.observations(name, site).table, self.store.reach(name, first, stop)
        if site is not None or self.has_issues(name):  # A model of a release with neither saw every observation.
            table = table[:, : np.searchsorted(table[0], known.observed)]
        values = self.store.resampled(name, table, first, stop)
        if not self.has_issues(name) or not np.isnan(values).any():
            return values
        issues = self.issues(name, site, span)
        both = self.screened(name, self.overlaid(name, table, issues[:, issues[0] <= known.issued])).table
        return np.where(np.isnan(values), self.store.resampled(name, both[1:], first, stop), values)

    def log_rejected(self, first: int, stop: int) -> None:
        """Say which of them have rejected values among the ticks ``first:stop``, at their `reference_sites`."""
        low, high = self.store.grid.seconds(first), self.store.grid.seconds(stop)
        names = []
        for name in self.names:
            found = (f for site in self.reference_sites(name) for f in self.observations(name, site).findings)
            names += [name] * any(finding.stop > low and finding.start < high for finding in found)
        if names:
            logger.warning("Screening left out values of %s. `dkernel inspect` lists them.", listing(names))

    def extreme_days(self) -> set[int]:
        """The days of extreme weather at the `reference_sites`; see `Rules.excused`."""
        pairs = [(name, site) for name in filter(is_temperature, self.names) for site in self.reference_sites(name)]
        return set().union(*(extreme_days(*self.observations(name, site).table) for name, site in pairs))


@lru_cache(maxsize=64)
def _sites(covariates: Covariates, name: str) -> list[str]:
    return covariates.store.describe(name).site_names


@lru_cache(maxsize=256)
def _observations(covariates: Covariates, name: str, site: str | None) -> Screened:
    return covariates.screened(name, covariates.store.history(name, site))


def _filled(
    values: np.ndarray, others: list[tuple[str | None, float, float]], values_at: Callable[[str | None], np.ndarray]
) -> np.ndarray:
    estimates = np.array([values_at(other) + offset for other, offset, _ in others])
    weights = np.array([weight for *_, weight in others])[:, None] * ~np.isnan(estimates)
    with np.errstate(invalid="ignore"):
        return np.where(np.isnan(values), np.nansum(weights * estimates, axis=0) / weights.sum(axis=0), values)


def _without(table: np.ndarray, spans: Iterable[tuple[int, int]]) -> np.ndarray:
    kept = np.ones(table.shape[1], bool)
    for span in spans:
        kept[slice(*np.searchsorted(table[-2], span))] = False
    return table[:, kept]
