"""Read access to a store of readings, covariates and meter attributes."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dkernel.errors import InputError, suggest
from dkernel.store.covariates.cache import cached_array
from dkernel.store.covariates.resampling import LONGEST_BRIDGE, onto_grid
from dkernel.store.files.arrays import decode_json, read_array
from dkernel.store.manifest import TILE_DAYS, TILE_METERS, TILE_SITES, Covariate, Manifest, split_key
from dkernel.store.tiles import LoadSlice
from dkernel.timegrid import DAY, Grid


class Store:
    """A store as it was when opened. Only the manifest is read until more is asked for."""

    def __init__(self, path: str | PathLike[str], manifest: Manifest | None = None) -> None:
        self.path = Path(path).absolute()
        self.manifest = manifest or Manifest.read(self.path)

    @property
    def grid(self) -> Grid:
        """The grid of the loads."""
        if self.manifest.grid is None:
            raise InputError(f"The store {self.path} has no loads yet. Add some with `dkernel ingest`.")
        return self.manifest.grid

    @property
    def first(self) -> int:
        """The tick of the earliest reading."""
        return self.manifest.first

    @property
    def stop(self) -> int:
        """The tick just after the latest reading."""
        return self.manifest.stop

    @cached_property
    def meters(self) -> list[str]:
        """The meter ids, in the order in which they were first seen. Only `remove` moves one to another row."""
        if self.manifest.meters is None:
            return []
        return decode_json(read_array(self.path / self.manifest.meters)[0])

    @cached_property
    def rows(self) -> dict[str, int]:
        """The row of each meter."""
        return {meter: row for row, meter in enumerate(self.meters)}

    @cached_property
    def attributes(self) -> pd.DataFrame:
        """Text attributes by meter id, including those of meters that have no readings yet."""
        if self.manifest.attributes is None:
            return pd.DataFrame(index=pd.Index([], dtype=object))
        table = decode_json(read_array(self.path / self.manifest.attributes)[0])
        return pd.DataFrame(table["columns"], index=pd.Index(table["meters"], dtype=object), dtype=object)

    def __getstate__(self) -> dict[str, Any]:
        """A task gets the names of the arrays, and reads what it needs."""
        return {"path": self.path, "manifest": self.manifest} if type(self) is Store else vars(self)

    def slices(self, size: int) -> list[LoadSlice]:
        """All meters, in order, as slices of at most `size` that never cross a block of tiles."""
        tiles: dict[int, dict[int, str]] = defaultdict(dict)
        for key, name in self.manifest.tiles.items():
            block, period = split_key(key)
            tiles[block][period] = name
        slices = []
        for start in range(0, len(self.meters), TILE_METERS):
            rows = range(start, min(start + TILE_METERS, len(self.meters)))
            parts = (rows[i : i + size] for i in range(0, len(rows), size))
            slices += [LoadSlice(self.path, self.grid, part, tiles[start // TILE_METERS]) for part in parts]
        return slices

    def meter_slices(self, rows: Iterable[int]) -> dict[int, LoadSlice]:
        """A slice of one meter for each of these rows."""
        blocks = self.slices(TILE_METERS)
        return {row: blocks[row // TILE_METERS].only(range(row, row + 1)) for row in rows}

    def without_loads(self) -> "Store":
        """The grid, the covariates and the name of the attributes' array: small enough to send to a task."""
        return Store(self.path, replace(self.manifest, meters=None, tiles={}, layouts={}, first=0, stop=0))

    def ids(self, loads: LoadSlice) -> list[str]:
        """The ids of the meters in a slice."""
        return self.meters[loads.rows.start : loads.rows.stop]

    def describe(self, name: str) -> Covariate:
        """The manifest's entry for a covariate, which must exist."""
        if name not in self.manifest.covariates:
            raise InputError(
                f"The store {self.path} has no covariate {name!r}. {suggest(name, self.manifest.covariates)} "
                "Add covariates with `dkernel ingest FILE --store PATH --as covariates`."
            )
        return self.manifest.covariates[name]

    def covariate(self, name: str, first: int, stop: int, site: str | None = None) -> np.ndarray:
        """A covariate's observations at ticks ``first:stop``, with NaN where there is none."""
        return self.resampled(name, self.history(name, site, self.reach(name, first, stop)), first, stop)

    def reach(self, name: str, first: int, stop: int) -> tuple[int, int]:
        """The span of seconds whose values bear on the ticks ``first:stop``."""
        margin = 2 * max(LONGEST_BRIDGE, self.describe(name).step)
        return self.grid.seconds(first) - margin, self.grid.seconds(stop) + margin

    def resampled(self, name: str, table: np.ndarray, first: int, stop: int) -> np.ndarray:
        """Sorted times and values of a covariate, brought onto the ticks ``first:stop``."""
        covariate, grid = self.describe(name), self.grid
        times, values = table[:, slice(*np.searchsorted(table[0], self.reach(name, first, stop)))]
        starts = grid.seconds(np.arange(first, stop))
        return onto_grid(times, values, starts, step=grid.step, own_step=covariate.step, fill=covariate.fill)

    def history(self, name: str, site: str | None = None, span: tuple[int, int] | None = None) -> np.ndarray:
        """The sorted times, in seconds, and the values of the observations: shape (2, n).

        With a `span` of seconds, only the tiles that it touches are read.
        """
        covariate = self.describe(name)
        if site is None:
            return np.hstack([np.empty((2, 0)), *self._tables(covariate.tiles, -1, span)])
        return self._of_site(covariate, covariate.site_tiles, site, span, 2)

    def issues(self, name: str, site: str | None = None, span: tuple[int, int] | None = None) -> np.ndarray:
        """As `history`, for the forecasts: their issue times, times and values, sorted in that order."""
        covariate = self.describe(name)
        return self._of_site(covariate, covariate.issue_tiles, site, span, 3)

    def _of_site(
        self, covariate: Covariate, tiles: dict[str, str], site: str | None, span: tuple[int, int] | None, n_rows: int
    ) -> np.ndarray:
        parts = [np.empty((n_rows, 0))]
        if site is None or site in covariate.sites:
            number = -1 if site is None else covariate.sites.index(site)
            for table in self._tables(tiles, number // TILE_SITES, span):
                parts.append(table[1:, slice(*np.searchsorted(table[0], [number, number + 1]))])
        return np.hstack(parts)

    def _tables(self, tiles: dict[str, str], block: int, span: tuple[int, int] | None) -> Iterator[np.ndarray]:
        prefixes, length = (f"{block}.", *("",) * (block < 0)), TILE_DAYS * DAY
        periods = sorted((split_key(key), name) for key, name in tiles.items() if key.startswith(prefixes))
        for (own, period), name in periods:
            if own == block and (span is None or span[0] // length <= period <= span[1] // length):
                yield cached_array(self.path / name)
