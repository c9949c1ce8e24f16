"""Readings in arrays, behind the interface of a store."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dkernel.store.files.arrays import digest
from dkernel.store.manifest import TILE_DAYS, Covariate, Manifest
from dkernel.store.reader import Store
from dkernel.store.tiles import LoadSlice, tile_width
from dkernel.timegrid import DAY, Grid


@dataclass(frozen=True)
class _ArraySlice(LoadSlice):
    first: int
    values: np.ndarray

    def only(self, rows: range) -> LoadSlice:
        return replace(self, rows=rows, values=self.values[rows.start - self.rows.start : rows.stop - self.rows.start])

    def _tile(self, period: int) -> np.ndarray:
        columns = np.arange(tile_width(self.grid)) + period * tile_width(self.grid) - self.first
        inside = (columns >= 0) & (columns < self.values.shape[1])
        return np.where(inside, self.values.take(columns, axis=1, mode="clip"), np.nan)


class ArrayStore(Store):
    """A store in memory. Each meter's load and each covariate starts at the tick `first`, with NaN for gaps."""

    def __init__(
        self,
        grid: Grid,
        first: int,
        loads: Mapping[str, np.ndarray],
        covariates: Mapping[str, np.ndarray],
        attributes: pd.DataFrame | None = None,
    ) -> None:
        self.meters, self._covariates = list(loads), covariates
        self._loads = np.array(list(loads.values()), np.float64, ndmin=2)
        self.attributes = pd.DataFrame() if attributes is None else attributes
        # A manifest names its arrays for their content, which caches and work folders rely on.
        named = {}
        for name, values in covariates.items():
            low, high = grid.seconds(np.array([first, first + len(values)])) // (TILE_DAYS * DAY)
            named[name] = Covariate(grid.step, tiles=dict.fromkeys(map(str, range(low, high + 1)), digest(values)))
        content, stop = digest(self.meters, self._loads, self.attributes.to_json()), first + self._loads.shape[1]
        manifest = Manifest(grid.timezone, grid.step, grid.phase, None, first, stop, content, covariates=named)
        super().__init__("memory", manifest)

    def slices(self, size: int) -> list[LoadSlice]:
        width, rows = tile_width(self.grid), range(len(self.meters))
        periods = dict.fromkeys(range(self.first // width, -(-self.stop // width)), "")
        parts = (rows[start : start + size] for start in rows[::size])
        return [_ArraySlice(self.path, self.grid, part, periods, self.first, self._loads[part]) for part in parts]

    def without_loads(self) -> Store:
        return ArrayStore(self.grid, self.first, {}, self._covariates, self.attributes)

    def history(self, name: str, site: str | None = None, span: tuple[int, int] | None = None) -> np.ndarray:
        values = self._covariates[name]
        return np.stack([self.grid.seconds(self.first + np.arange(len(values))), values])[:, ~np.isnan(values)]
