"""The sites that cover for one that is out."""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from dkernel.timegrid import DAY

if TYPE_CHECKING:
    from dkernel.engine.covariates.source import Covariates

_COMPARED_DAYS, _FEWEST_DAYS = 60, 3
_NEAREST, _MOST_COMPARED, _MOST_STAND_INS = 12, 256, 3
_LARGEST_ERROR = 0.6  # of the site's own standard deviation
_EARTH_KM = 6371


def distances(place: tuple[float, float], places: np.ndarray) -> np.ndarray:
    """The great-circle kilometres from a latitude and longitude to each row of `places`."""
    (latitude, longitude), (latitudes, longitudes) = np.radians(place), np.radians(places.T)
    across = np.cos(latitude) * np.cos(latitudes) * np.sin((longitudes - longitude) / 2) ** 2
    return 2 * _EARTH_KM * np.arcsin(np.sqrt(np.minimum(np.sin((latitudes - latitude) / 2) ** 2 + across, 1)))


@lru_cache(maxsize=1024)
def stand_ins(covariates: "Covariates", name: str, site: str, until: float) -> list[tuple[str | None, float, float]]:
    """The few sites that followed `site` most closely in its last weeks before the second `until`.

    Each comes with the offset to add to its values, and a weight. A covariate that is held, as a price is, has none:
    one tariff says nothing of another.
    """
    store, grid = covariates.store, covariates.store.grid
    times, values = covariates.observations(name, site).table
    if store.describe(name).fill == "hold" or not (count := np.searchsorted(times, until)):
        return []
    stop = int(times[count - 1] - grid.phase) // grid.step
    first = stop - _COMPARED_DAYS * DAY // grid.step
    own, found = store.resampled(name, np.stack([times, values])[:, :count], first, stop), []
    for other in _candidates(covariates, name, site):
        table = store.history(name, other, store.reach(name, first, stop))
        differences = own - store.resampled(name, table[:, table[0] < until], first, stop)
        if len(differences := differences[~np.isnan(differences)]) >= _FEWEST_DAYS * grid.slots:
            offset = float(np.median(differences))
            # A quantile, since the other's readings are not screened. It is one standard deviation of a Gaussian.
            error = float(np.quantile(abs(differences - offset), 0.68))
            found += [(error, other, offset)] * bool(error < _LARGEST_ERROR * np.nanstd(own))
    best = sorted(found, key=lambda entry: entry[0])[:_MOST_STAND_INS]
    return [(other, offset, 1 / (error**2 + 1e-9 * float(np.nanvar(own)))) for error, other, offset in best]


def _candidates(covariates: "Covariates", name: str, site: str) -> list[str | None]:
    sites, places = covariates.sites(name), covariates.store.manifest.places
    others = [other for other in sites if other != site]
    if site in places and len(placed := [other for other in others if other in places]) >= _NEAREST:
        latitude, longitude = places[site]
        order = np.argsort(distances((latitude, longitude), np.array([places[other] for other in placed])))
        return [None, *(placed[i] for i in order[:_NEAREST])]
    start = max(min(sites.index(site) - _MOST_COMPARED // 2, len(others) - _MOST_COMPARED), 0)
    return [None, *others[start : start + _MOST_COMPARED]]
