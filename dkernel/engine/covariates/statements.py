"""What meters' attributes say of where they are: their sites, their coordinates and their holidays."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple, Self

import pandas as pd

from dkernel.engine.covariates.source import Covariates
from dkernel.errors import InputError, listing, suggest
from dkernel.forecasting.clock import holiday_calendar
from dkernel.job.data import Data
from dkernel.store.files.arrays import digest
from dkernel.store.reader import Store

_COORDINATES = (("lat", "latitude"), ("lon", "lng", "long", "longitude"))


class Stated(NamedTuple):
    """One meter's site for some covariates, its latitude and longitude, and its holidays' region."""

    sites: dict[str, str]
    place: tuple[float, float] | None = None
    region: str | None = None

    @property
    def digest(self) -> str:
        """A short name for it; empty if nothing is stated."""
        return digest(self) if any(self) else ""


@dataclass(frozen=True)
class Statements:
    """Which attributes to read.

    Attributes
    ----------
    table : str or None
        A digest of the attributes and the successors, by which a process knows that it has read them.
    site_by : tuple of (covariate, attribute)
    coordinates : tuple of str
        The attributes for the latitude and the longitude, if they are of use.
    successors : tuple of (old id, new id)
        A successor that lacks an attribute has its predecessor's.
    """

    covariates: Covariates
    table: str | None
    site_by: tuple[tuple[str, str], ...]
    coordinates: tuple[str, ...]
    holidays_by: str | None
    successors: tuple[tuple[str, str], ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, data: Data, store: Store, covariates: Covariates) -> Self:
        """Check ``site_by`` and ``holidays_by`` against the store."""
        has_places = bool(store.manifest.places) and any(map(covariates.sites, covariates.names))
        if not (data.site_by or data.holidays_by or has_places):
            return cls(covariates, None, (), (), None)
        lower = {name.casefold(): name for name in store.attributes}
        found = [next((lower[name] for name in names if name in lower), "") for names in _COORDINATES]
        if data.holidays_by:
            for region in attribute_column(store, data.holidays_by, "holidays_by").dropna().unique():
                try:
                    holiday_calendar(region, range(0))
                except InputError as error:
                    raise InputError(f"data.holidays_by, in the attribute {data.holidays_by!r}: {error}") from None
        site_by, coordinates = _site_by(data, store, covariates), tuple(found) if has_places and all(found) else ()
        table = digest(store.manifest.attributes, store.manifest.meters, data.successors)
        return cls(covariates, table, site_by, coordinates, data.holidays_by, tuple(data.successors.items()))

    def about(self, meter: str) -> Stated:
        """What is stated of one meter."""
        return _all_stated(self).get(meter) or Stated({})

    def unknown_sites(self, store: Store) -> dict[str, str]:
        """For each meter whose attribute names a site that its covariate does not have: that name."""
        unknown = dict[str, str]()
        for name, attribute in self.site_by:
            sites = attribute_column(store, attribute, "site_by").dropna()
            unknown |= sites[~sites.isin(self.covariates.sites(name))].to_dict()
        return unknown


def _site_by(data: Data, store: Store, covariates: Covariates) -> tuple[tuple[str, str], ...]:
    if not data.site_by:
        return ()
    if isinstance(data.site_by, str):
        wanted = dict.fromkeys(filter(covariates.sites, covariates.names), data.site_by)
    else:
        for name in data.site_by.keys() - store.manifest.covariates.keys():
            raise InputError(
                f"data.site_by: the store has no covariate {name!r}. {suggest(name, store.manifest.covariates)}"
            )
        wanted = {name: attribute for name, attribute in data.site_by.items() if name in covariates.names}
    matching = {
        n: a
        for n, a in wanted.items()
        if attribute_column(store, a, "site_by").dropna().isin(covariates.sites(n)).any()
    }
    # One attribute for all covariates is meant for those whose sites it names.
    if isinstance(data.site_by, str) and (matching or not covariates.names):
        return tuple(matching.items())
    unmatched = [name for name in wanted if name not in matching]
    for name in unmatched or (covariates.names if isinstance(data.site_by, str) else ()):
        sites = covariates.sites(name)
        cure = (
            f"Its sites are {listing(sites)}." if sites else "Ingest it with --site-column or --site, or drop the key."
        )
        raise InputError(f"data.site_by: no meter's attribute names a site of the covariate {name!r}. {cure}")
    return tuple(matching.items())


def attribute_column(store: Store, attribute: str, key: str) -> pd.Series:
    """Each meter's value, or NaN, of an attribute that this `key` of ``[data]`` names."""
    if attribute not in store.attributes:
        raise InputError(
            f"data.{key}: the store has no meter attribute {attribute!r}. {suggest(attribute, store.attributes)} "
            "Add attributes with `dkernel ingest FILE --store PATH --as meters`."
        )
    return store.attributes[attribute].reindex(store.meters)


@lru_cache(maxsize=2)
def _all_stated(statements: Statements) -> dict[str, Stated]:
    if statements.table is None:
        return {}
    table, covariates = statements.covariates.store.attributes, statements.covariates
    rows = {
        meter: {key: value for key, value in row.items() if pd.notna(value)}
        for meter, row in table.to_dict("index").items()
    }
    successors = dict(statements.successors)
    for old in successors:
        while new := successors.get(old):
            rows[new] = rows.get(old, {}) | rows.get(new, {})
            old = new
    sites = {name: set(covariates.sites(name)) for name, _ in statements.site_by}
    return {
        meter: Stated(
            {name: row[key] for name, key in statements.site_by if row.get(key) in sites[name]},
            _place([row.get(key, "") for key in statements.coordinates]),
            row.get(statements.holidays_by),
        )
        for meter, row in rows.items()
    }


def _place(cells: list[str]) -> tuple[float, float] | None:
    try:
        latitude, longitude = (float(cell.replace(",", ".")) for cell in cells)
    except ValueError:  # The meter's history then decides.
        return None
    return (latitude, longitude) if abs(latitude) <= 90 and abs(longitude) <= 360 else None
