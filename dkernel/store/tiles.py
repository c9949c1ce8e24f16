"""Reading the tiles of loads that a manifest names."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dkernel.store.files.arrays import read_array
from dkernel.store.manifest import TILE_DAYS, TILE_METERS
from dkernel.timegrid import Grid


def tile_width(grid: Grid) -> int:
    """Ticks in a tile."""
    return TILE_DAYS * grid.slots


@dataclass(frozen=True)
class LoadSlice:
    """Where the readings of some consecutive meters of one block lie. Small enough to send to a task."""

    store: Path
    grid: Grid
    rows: range
    tiles: dict[int, str]

    def read(self, first: int, stop: int) -> np.ndarray:
        """The readings at ticks ``first:stop``, of shape (meters, ticks), with NaN for gaps."""
        out = np.full((len(self.rows), stop - first), np.nan)
        width = tile_width(self.grid)
        for period in self.tiles.keys() & range(first // width, -(-stop // width)):
            values, start = self._tile(period), period * width
            low, high = max(first, start), min(stop, start + width)
            out[: len(values), low - first : high - first] = values[:, low - start : high - start]
        return out

    def only(self, rows: range) -> "LoadSlice":
        """Some of the meters."""
        return replace(self, rows=rows)

    def _tile(self, period: int) -> np.ndarray:
        row = self.rows.start % TILE_METERS
        return read_array(self.store / self.tiles[period], slice(row, row + len(self.rows)))[0]
