"""Merging new values into the tiles of covariates."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from dkernel.store.files.arrays import read_array
from dkernel.store.manifest import TILE_DAYS, TILE_SITES, Covariate, Manifest
from dkernel.timegrid import DAY

_HELD_BYTES = 2**27

_Tile = tuple[str, str, str]
"""A covariate's name, which of its dicts of arrays, and the key there."""


class CovariateWriter:
    """Changed tiles wait in memory, so that a call for each site does not rewrite a tile each time.

    A tile has a column for each value, sorted by its rows: the site's number if it is not in `Covariate.tiles`, the
    issue time if it is a forecast, the time, and the value.

    Parameters
    ----------
    put : callable
        Stores an array under a label, and returns its path.
    count : callable
        Tallies old and new values, and says whether they differ.
    """

    def __init__(
        self,
        store: Path,
        manifest: Manifest,
        put: Callable[[str, np.ndarray], str],
        count: Callable[[np.ndarray, np.ndarray], bool],
    ) -> None:
        self._store, self._manifest, self._put, self._count = store, manifest, put, count
        self._changed: dict[_Tile, dict[int, np.ndarray]] = {}
        self._n_bytes = 0

    def add(self, name: str, table: np.ndarray, site: str | None) -> None:
        """Set the columns of `table`: the times and the values, under the issue times if they are forecasts."""
        number = _site_number(self._manifest.covariates[name], site)
        field = "issue_tiles" if len(table) == 3 else "tiles" if site is None else "site_tiles"
        periods = (table[-2] // (TILE_DAYS * DAY)).astype(int)
        for period in np.unique(periods).tolist():
            tile = name, field, str(period) if field == "tiles" else f"{number // TILE_SITES}.{period}"
            by_site = self._changed.get(tile) or self._read(tile)
            if (merged := self._merged(by_site.get(number, table[:, :0]), table[:, periods == period])) is not None:
                by_site[number], self._changed[tile] = merged, by_site
                self._n_bytes += merged.nbytes
        if self._n_bytes > _HELD_BYTES:
            self.flush()

    def flush(self) -> None:
        """Write whatever is held in memory, and name it in the manifest."""
        for (name, field, key), by_site in self._changed.items():
            table = np.hstack([np.vstack([np.full(own.shape[1], site), own]) for site, own in sorted(by_site.items())])
            getattr(self._manifest.covariates[name], field)[key] = self._put(key, table[field == "tiles" :])
        self._changed, self._n_bytes = {}, 0

    def _read(self, tile: _Tile) -> dict[int, np.ndarray]:
        name, field, key = tile
        if (array := getattr(self._manifest.covariates[name], field).get(key)) is None:
            return {}
        table = read_array(self._store / array)[0]
        if field == "tiles":
            return {-1: table}
        sites, starts = np.unique(table[0], return_index=True)
        return dict(zip(sites.astype(int).tolist(), np.hsplit(table[1:], starts[1:]), strict=True))

    def _merged(self, old: np.ndarray, new: np.ndarray) -> np.ndarray | None:
        """`new` laid over `old`, or None if that changes nothing."""
        both = np.hstack([old, new])
        order = np.lexsort(both[-2::-1])
        both, is_new = both[:, order], order >= old.shape[1]
        is_last = np.append((both[:-1, 1:] != both[:-1, :-1]).any(axis=0), True)
        cell = np.cumsum(is_last) - is_last
        values = np.full((2, cell[-1] + 1), np.nan)
        values[is_new.astype(int), cell] = both[-1]
        return both[:, is_last] if self._count(*values) else None


def _site_number(covariate: Covariate, site: str | None) -> int:
    if site is None:
        return -1
    if site not in covariate.sites:
        covariate.sites.append(site)
    return covariate.sites.index(site)
