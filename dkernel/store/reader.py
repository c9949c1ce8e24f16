"""Read access to a store of readings, covariates and meter attributes."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from dkernel.errors import InputError, suggest
from dkernel.store.arrays import decode_json, read_array
from dkernel.store.covariates.resampling import LONGEST_BRIDGE, onto_grid
from dkernel.store.manifest import TILE_DAYS, TILE_METERS, Manifest, split_key
from dkernel.store.tiles import LoadSlice
from dkernel.timegrid import DAY, Grid


class Store:
    """A store as it was when opened. Only the manifest is read until more is asked for."""

    def __init__(self, path: str | PathLike[str], manifest: Manifest | None = None) -> None:
        self.path = Path(path).absolute()
        self.manifest = manifest or Manifest.read(self.path)
        self._observations: dict[str, np.ndarray] = {}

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

    def without_loads(self) -> "Store":
        """The grid and the covariates alone: small enough to send to a task."""
        return Store(self.path, replace(self.manifest, meters=None, attributes=None, tiles={}, first=0, stop=0))

    def ids(self, loads: LoadSlice) -> list[str]:
        """The ids of the meters in a slice."""
        return self.meters[loads.rows.start : loads.rows.stop]

    def covariate(self, name: str, first: int, stop: int, without: Iterable[tuple[int, int]] = ()) -> np.ndarray:
        """A covariate at ticks ``first:stop``, with NaN where it is unknown. `without` has spans of seconds to skip."""
        if name not in self.manifest.covariates:
            raise InputError(
                f"The store {self.path} has no covariate {name!r}. {suggest(name, self.manifest.covariates)} "
                "Add covariates with `dkernel ingest FILE --store PATH --as covariates`."
            )
        covariate, grid = self.manifest.covariates[name], self.grid
        margin, length = 2 * max(LONGEST_BRIDGE, covariate.step), TILE_DAYS * DAY
        periods = range((grid.seconds(first) - margin) // length, (grid.seconds(stop) + margin) // length + 1)
        times, values = self.history(name, without, periods)
        starts = grid.seconds(np.arange(first, stop))
        return onto_grid(times, values, starts, step=grid.step, own_step=covariate.step, fill=covariate.fill)

    def history(self, name: str, without: Iterable[tuple[int, int]] = (), periods: range | None = None) -> np.ndarray:
        """The `observations` of some periods, by default all, that are not in the spans of seconds `without`."""
        stored = sorted(map(int, self.manifest.covariates[name].tiles))
        parts = (self.observations(name, period) for period in stored if periods is None or period in periods)
        table = np.hstack([np.empty((2, 0)), *parts])
        kept = np.ones(table.shape[1], bool)
        for span in without:
            kept[slice(*np.searchsorted(table[0], span))] = False
        return table[:, kept]

    def observations(self, name: str, period: int) -> np.ndarray:
        """The sorted times, in seconds, and the values of a covariate in one period: shape (2, n)."""
        tile = self.manifest.covariates[name].tiles.get(str(period))
        if tile is None:
            return np.empty((2, 0))
        if tile not in self._observations:
            self._observations[tile] = read_array(self.path / tile)[0]
        return self._observations[tile]
