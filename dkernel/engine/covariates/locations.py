"""Where a series is: the sites whose covariates it sees, and whose holidays it keeps."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from dkernel.engine.covariates.source import Covariates, Known
from dkernel.engine.covariates.stand_ins import distances
from dkernel.engine.covariates.statements import Stated, Statements
from dkernel.errors import InputError
from dkernel.forecasting.clock import Clock
from dkernel.forecasting.evaluation.metrics import known_mean
from dkernel.forecasting.weather.blends import MOST_SITES, Blend, Survey, contrasts, daily_means, learn_weights

_WILD = 3  # times the range of the middle nine tenths
_NEAREST, _NEAR_KM = 4, 10
_MOST_OF_A_GROUP = 32
_SMOOTH, _DAYS_FOR_CONTRASTS = 0.3, 330


class Location(NamedTuple):
    """What is saved with a series' model.

    Attributes
    ----------
    blends : tuple of Blend
        One for each covariate that has sites, and any contrasts.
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
        """The blend of each of these covariates, or just its name if it has none; and then the contrasts."""
        columns: dict[str, Blend | str] = {name: name for name in names}
        return columns | {blend.column: blend for blend in self.blends}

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
        stated, blends = self.statements.about(meter), []
        # A night's candidates are fitted on less than the whole window.
        load = np.pad(load, (0, self.span[1] - self.span[0] - len(load)), constant_values=np.nan)
        daily = daily_means(load, self.covariates.store.grid.slots) if len(stated.sites) < len(self.sited) else load
        for blend in default.blends:
            if blend.is_contrast:
                blends.append(blend)
            elif site := stated.sites.get(blend.covariate):
                blends.append(Blend(blend.column, blend.covariate, (site,), (1.0,), (0.0,)))
            else:
                blends.append(
                    self._nearby(blend.covariate, stated, daily) or self._learnt(blend.covariate, daily) or blend
                )
        return Location(tuple(blends), stated.region, stated.digest)

    def default(self, loads: np.ndarray) -> Location:
        """The fleet's location, from the `loads` of a sample of its meters.

        Smooth series with a year of history, and no stated site, also get the contrasts between their sites.
        """
        blends, extra = [], []
        daily = pd.DataFrame(daily_means(loads, self.covariates.store.grid.slots).T)
        daily = (daily - daily.mean()) / daily.std().replace(0, np.nan)
        for name in self.sited:
            sites = self.covariates.sites(name)
            in_turn = dict.fromkeys([*sites[:: -(-len(sites) // MOST_SITES)], *sites])
            with_values = (site for site in in_turn if not np.isnan(self.values(name, site)).all())
            if not (usable := list(islice(with_values, MOST_SITES))):
                raise InputError(
                    f"The covariate {name!r} has no value at any of its sites for the readings to train on. "
                    "Ingest it for that time, or remove it from data.covariates."
                )
            is_named = name in dict(self.statements.site_by)
            is_learnt = not is_named and not (self.statements.coordinates and _placed(self.covariates, name)[0])
            blend = self._learnt(name, daily.mean(axis=1).to_numpy()) if is_learnt else None
            blends.append(blend or self._blend(name, name, usable, np.full(len(usable), 1 / len(usable))))
            if not is_named and daily.count().median() >= _DAYS_FOR_CONTRASTS:
                extra += self._contrasts(name, daily.T.to_numpy())
        return Location((*blends, *extra))

    def _contrasts(self, name: str, daily: np.ndarray) -> list[Blend]:
        if self.covariates.store.describe(name).fill == "hold":
            return []
        found = [_survey(self, name).relevant(load) for load in daily]
        if np.median([explained for _, explained in found]) < _SMOOTH:
            return []
        votes = Counter(number for numbers, _ in found for number in numbers.tolist())
        sites = [self.covariates.sites(name)[number] for number, _ in sorted(votes.most_common(2 * MOST_SITES))]
        axes = contrasts(np.array([self.values(name, site) for site in sites]))
        return [self._blend(f"{name} (contrast {i + 1})", name, sites, axis) for i, axis in enumerate(axes)]

    def _nearby(self, name: str, stated: Stated, daily: np.ndarray) -> Blend | None:
        sites, places = _placed(self.covariates, name)
        if stated.place is None or not sites:
            return None
        kilometres = distances(stated.place, places)
        with_values = (
            i for i in np.argsort(kilometres, kind="stable") if not np.isnan(_daily(self, name, sites[i])).all()
        )
        if not (nearest := list(islice(with_values, _NEAREST))):
            return None
        prior = 1 / (kilometres[nearest] + _NEAR_KM)
        return self._weighted(name, [sites[i] for i in nearest], prior / prior.sum(), daily)

    def _learnt(self, name: str, daily: np.ndarray) -> Blend | None:
        numbers, sites = _survey(self, name).relevant(daily)[0], self.covariates.sites(name)
        if not len(numbers):
            return None
        return self._weighted(name, [sites[i] for i in numbers], np.full(len(numbers), 1 / len(numbers)), daily)

    def _weighted(self, name: str, sites: list[str], prior: np.ndarray, daily: np.ndarray) -> Blend:
        weights = learn_weights(daily, np.array([_daily(self, name, site) for site in sites]), prior, _day_types(self))
        order = [i for i in np.argsort(-weights, kind="stable") if weights[i]]
        return self._blend(name, name, [sites[i] for i in order], weights[order])

    def _blend(self, column: str, name: str, sites: Sequence[str], weights: np.ndarray) -> Blend:
        means = (_mean(self, name, site) for site in sites)
        return Blend(column, name, tuple(sites), tuple(map(float, weights)), tuple(means))

    def of_group(self, members: Iterable[tuple[Location, float]], default: Location) -> Location:
        """A group's location: its members' sites, by the members' weights, and the region that has most weight."""
        sites = defaultdict[str, defaultdict[str, float]](lambda: defaultdict(float))
        regions, blends = defaultdict[str | None, float](float), []
        for location, weight in members:
            regions[location.region] += weight
            for blend in location.blends:
                for site, share in zip(blend.sites, blend.weights, strict=True):
                    sites[blend.column][site] += weight * share
        for blend in default.blends:
            if shares := [] if blend.is_contrast else Counter(sites[blend.column]).most_common(_MOST_OF_A_GROUP):
                weights = np.array([share for _, share in shares])
                blend = self._blend(
                    blend.column, blend.covariate, [site for site, _ in shares], weights / weights.sum()
                )
            blends.append(blend)
        return Location(tuple(blends), max(regions, key=regions.__getitem__, default=None))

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
