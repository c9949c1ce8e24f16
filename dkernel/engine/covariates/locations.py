"""Where a series is: the sites whose covariates it sees, and whose holidays it keeps."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby, islice
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from dkernel.engine.covariates.source import Covariates, Known
from dkernel.engine.covariates.stand_ins import distances
from dkernel.engine.covariates.statements import Stated, Statements
from dkernel.errors import InputError
from dkernel.forecasting.clock import Clock
from dkernel.forecasting.evaluation.metrics import known_mean
from dkernel.forecasting.weather.blends import MOST_SITES, Blend, Survey, daily_means, learn_weights

_WILD = 3  # times the range of the middle nine tenths
_NEAREST, _NEAR_KM = 4, 10
_MOST_OF_A_GROUP = 32
_SMOOTH, _DAYS_FOR_EXTRA = 0.3, 330


class Location(NamedTuple):
    """What is saved with a series' model.

    Attributes
    ----------
    blends : tuple of Blend
        One for each covariate that has sites, and any extra columns.
    region : str or None
        Whose holidays count, if not the job's.
    stated : str
        A digest of what the meter's attributes said. If that changes, the meter is tuned anew.
    """

    blends: tuple[Blend, ...] = ()
    region: str | None = None
    stated: str = ""

    @classmethod
    def of(cls, saved: Sequence[Any]) -> Self:
        """A location from the nested lists that a bundle gives back."""
        if not saved:
            return cls()
        blends = (Blend(column, name, *map(tuple, rest)) for column, name, *rest in saved[0])
        return cls(tuple(blends), *saved[1:])

    def columns(self, names: Iterable[str]) -> dict[str, Blend | str]:
        """The blend of each of these covariates, or just its name if it has none; and then the extra columns."""
        columns: dict[str, Blend | str] = {name: name for name in names}
        return columns | {blend.column: blend for blend in self.blends}

    def by_covariate(self) -> dict[str, list[Blend]]:
        """Each covariate's blend, followed by its extra columns."""
        return {name: list(blends) for name, blends in groupby(self.blends, lambda blend: blend.covariate)}

    def offsets(self) -> Iterator[tuple[str, str, float]]:
        """Each extra column, its covariate, and what to add to that to stand in for it."""
        for main, *extra in self.by_covariate().values():
            yield from ((blend.column, main.column, blend.mean - main.mean) for blend in extra)

    def completed(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """`columns`, with the blend standing in for gaps in the extra ones."""
        return columns | {
            extra: np.where(np.isnan(columns[extra]), columns[name] + offset, columns[extra])
            for extra, name, offset in self.offsets()
        }

    @property
    def saved(self) -> Sequence[Any]:
        """The inverse of `of`."""
        return self if any(self) else ()


def sites_of(column: Blend | str) -> tuple[str, Sequence[str | None]]:
    """The covariate behind one of `Location.columns`, and its sites."""
    return (column, [None]) if isinstance(column, str) else (column.covariate, column.sites)


@dataclass(frozen=True)
class Locator:
    """Finds each series' `Location` from its attributes, and from its load over a training window.

    Attributes
    ----------
    span : tuple of int
        The window's first tick and its stop.
    region : str or None
        The job's own.
    """

    covariates: Covariates
    statements: Statements
    known: Known
    span: tuple[int, int]
    region: str | None

    @property
    def sited(self) -> list[str]:
        """The covariates that have sites."""
        return [name for name in self.covariates.names if self.covariates.sites(name)]

    @property
    def is_needed(self) -> bool:
        """Whether series can differ in their location."""
        return bool(self.sited or self.statements.holidays_by)

    def locate(self, meter: str, load: np.ndarray, default: Location) -> Location:
        """A meter's location. Where neither its attributes nor its load say, it is the fleet's `default`."""
        if not self.is_needed:
            return default
        stated, blends = self.statements.about(meter), list[Blend]()
        # A night's candidates are fitted on less than the whole window.
        load = np.pad(load, (0, self.span[1] - self.span[0] - len(load)), constant_values=np.nan)
        for name, usual in default.by_covariate().items():
            if (site := stated.sites.get(name)) and not np.isnan(_daily(self, name, site)).all():
                blends.append(Blend(name, name, (site,), (1.0,), (0.0,)))
                continue
            daily = daily_means(load, self.covariates.store.grid.slots)
            sites, prior = self._nearest(name, stated, len(usual) - 1) or self._relevant(name, daily)
            blends += self._columns(name, sites, self._weights(name, sites, prior, daily), len(usual) - 1) or usual
        return Location(tuple(blends), stated.region, stated.digest)

    def default(self, loads: np.ndarray) -> Location:
        """The fleet's location, from the `loads` of a sample of its meters. It decides the count of extra columns."""
        daily = pd.DataFrame(daily_means(loads, self.covariates.store.grid.slots).T)
        daily, blends = (daily - daily.mean()) / daily.std().replace(0, np.nan), list[Blend]()
        for name in self.sited:
            is_named, mean = name in dict(self.statements.site_by), daily.mean(axis=1).to_numpy()
            is_stated = is_named or (self.statements.coordinates and _placed(self.covariates, name)[0])
            sites, prior = ([], np.empty(0)) if is_stated else self._relevant(name, mean)
            weights = self._weights(name, sites, prior, mean)
            if not sites:
                sites = self._spread(name)
                weights = np.full(len(sites), 1 / len(sites))
            blends += self._columns(name, sites, weights, 0 if is_named else self._count_extra(name, daily))
        return Location(tuple(blends))

    def of_group(self, members: Iterable[tuple[Location, float]], default: Location) -> Location:
        """A group's location: its members' sites, by the members' weights, and the region that has most weight."""
        shares = defaultdict[str, defaultdict[str, float]](lambda: defaultdict(float))
        regions, blends = defaultdict[str | None, float](float), list[Blend]()
        for location, weight in members:
            regions[location.region] += weight
            for blend in location.blends:
                for site, share in zip(blend.sites, blend.weights, strict=True):
                    shares[blend.covariate][site] += weight * share * (not blend.is_extra)
        for name, usual in default.by_covariate().items():
            ranked = dict(Counter(shares[name]).most_common(_MOST_OF_A_GROUP))
            blends += self._columns(name, list(ranked), np.array(list(ranked.values())), len(usual) - 1) or usual
        return Location(tuple(blends), max(regions, key=regions.__getitem__, default=None))

    def _count_extra(self, name: str, daily: pd.DataFrame) -> int:
        """Smooth series with a year of history gain from seeing their sites one by one, beside the blend."""
        if self.covariates.store.describe(name).fill == "hold" or daily.count().median() < _DAYS_FOR_EXTRA:
            return 0
        found = [_survey(self, name).relevant(load) for load in daily.T.to_numpy()]
        count, explained = np.median([(len(numbers), share) for numbers, share in found], axis=0)
        return int(count) if count > 1 and explained >= _SMOOTH else 0

    def _nearest(self, name: str, stated: Stated, n_extra: int) -> tuple[list[str], np.ndarray] | None:
        """The nearest sites that have values, and prior weights for the first few."""
        sites, places = _placed(self.covariates, name)
        if stated.place is None or not sites:
            return None
        kilometres = distances(stated.place, places)
        usable = (i for i in np.argsort(kilometres, kind="stable") if not np.isnan(_daily(self, name, sites[i])).all())
        if not (nearest := list(islice(usable, max(_NEAREST, n_extra)))):
            return None
        return [sites[i] for i in nearest], 1 / (kilometres[nearest[:_NEAREST]] + _NEAR_KM)

    def _relevant(self, name: str, daily: np.ndarray) -> tuple[list[str], np.ndarray]:
        """The sites that explain a daily load, and equal prior weights."""
        numbers, sites = _survey(self, name).relevant(daily)[0], self.covariates.sites(name)
        return [sites[i] for i in numbers], np.ones(len(numbers))

    def _spread(self, name: str) -> list[str]:
        """A few sites that have values, from all over the list."""
        sites = self.covariates.sites(name)
        in_turn = dict.fromkeys([*sites[:: -(-len(sites) // MOST_SITES)], *sites])
        usable = (site for site in in_turn if not np.isnan(self.values(name, site)).all())
        if not (chosen := list(islice(usable, MOST_SITES))):
            raise InputError(
                f"The covariate {name!r} has no value at any of its sites for the readings to train on. "
                "Ingest it for that time, or remove it from data.covariates."
            )
        return chosen

    def _weights(self, name: str, sites: list[str], prior: np.ndarray, daily: np.ndarray) -> np.ndarray:
        if not sites:
            return prior
        values = np.array([_daily(self, name, site) for site in sites[: len(prior)]])
        return np.pad(learn_weights(daily, values, prior / prior.sum(), _day_types(self)), (0, len(sites) - len(prior)))

    def _columns(self, name: str, sites: list[str], weights: np.ndarray, n_extra: int) -> list[Blend]:
        """The blend, and then the first sites one by one. Every series of a fleet has the same columns."""

        def blend(column: str, shares: dict[str, float]) -> Blend:
            return Blend(
                column, name, tuple(shares), tuple(shares.values()), tuple(_mean(self, name, s) for s in shares)
            )

        if not weights.any():
            return []
        shares = {
            sites[i]: float(weights[i] / weights.sum()) for i in np.argsort(-weights, kind="stable") if weights[i]
        }
        extra = (blend(f"{name} (site {i + 1})", {sites[i % len(sites)]: 1.0}) for i in range(n_extra))
        return [blend(name, shares), *extra]

    def values(self, name: str, site: str) -> np.ndarray:
        """One site's values over the window."""
        return self.covariates.read(name, *self.span, site, self.known)


@lru_cache(maxsize=4)
def _day_types(locator: Locator) -> np.ndarray:
    grid = locator.covariates.store.grid
    clock = Clock.over(grid, *locator.span, locator.region)
    middays = clock.day[len(clock) % grid.slots + grid.slots // 2 :: grid.slots]
    return np.where(clock.holiday(), 7, clock.weekday())[middays]


@lru_cache(maxsize=4096)
def _daily(locator: Locator, name: str, site: str) -> np.ndarray:
    return daily_means(locator.values(name, site), locator.covariates.store.grid.slots)


@lru_cache(maxsize=4096)
def _mean(locator: Locator, name: str, site: str) -> float:
    return float(np.nan_to_num(known_mean(locator.values(name, site))))


@lru_cache(maxsize=4)
def _survey(locator: Locator, name: str) -> Survey:
    """This alone reads every site, so it goes without screening, and only clips what is wild."""
    store, daily = locator.covariates.store, []
    for site in locator.covariates.sites(name):
        table = store.history(name, site, span := store.reach(name, *locator.span))
        if not table.size:
            issues = locator.covariates.issues(name, site, span)
            table = locator.covariates.overlaid(name, table, issues[:, issues[0] <= locator.known.issued])[1:]
        if (table := table[:, table[0] < locator.known.observed]).size:
            low, high = np.quantile(table[1], [0.05, 0.95])
            table = table[:, (low == high) | (abs(table[1] - (low + high) / 2) <= _WILD * (high - low))]
        daily.append(daily_means(store.resampled(name, table, *locator.span), store.grid.slots))
    return Survey(np.array(daily), _day_types(locator))


@lru_cache(maxsize=4)
def _placed(covariates: Covariates, name: str) -> tuple[list[str], np.ndarray]:
    places = covariates.store.manifest.places
    sites = [site for site in covariates.sites(name) if site in places]
    return sites, np.array([places[site] for site in sites])
