"""Reading the arrays that a manifest names."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dkernel.store.arrays import damaged, read_array
from dkernel.store.manifest import TILE_DAYS, TILE_METERS, Manifest
from dkernel.timegrid import Grid


def read_current(
    store: Path, name: str, successor: Callable[[Manifest], str | None], rows: slice = slice(None)
) -> np.ndarray:
    """The array `name`, or the one that an ingest has put in its place since the store was opened."""
    while True:
        try:
            return read_array(store / name, rows)[0]
        except FileNotFoundError:
            newer = successor(Manifest.read(store))
            if newer is None or (newer == name and not (store / name).exists()):
                raise damaged(store, f"{name} is missing") from None
            name = newer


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
        block, row = divmod(self.rows.start, TILE_METERS)
        key, rows = f"{block}.{period}", slice(row, row + len(self.rows))
        return read_current(self.store, self.tiles[period], lambda newer: newer.tiles.get(key), rows)
