"""Laying staged loads over tiles. One task has all that goes into a tile, so each has one writer."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from dkernel.errors import RunError
from dkernel.filesystem import appears
from dkernel.store.files.arrays import Damaged, digest, read_array, write_array
from dkernel.store.files.atomic import discard
from dkernel.store.manifest import CHUNK_METERS
from dkernel.store.staging import read_staged


@dataclass
class Changes:
    """How many of the given values were new, replaced a different one, or were there already."""

    added: int = 0
    corrected: int = 0
    unchanged: int = 0

    def count(self, old: np.ndarray, new: np.ndarray) -> bool:
        """Tally `new` against `old`, both with NaN for no value, and say whether anything differs."""
        given = pd.notna(new)
        added, unchanged = np.count_nonzero(given & pd.isna(old)), np.count_nonzero(given & (old == new))
        corrected = np.count_nonzero(given) - added - unchanged
        self.added += int(added)
        self.corrected += int(corrected)
        self.unchanged += int(unchanged)
        return bool(added or corrected)

    def __sub__(self, other: Self) -> "Changes":
        return Changes(self.added - other.added, self.corrected - other.corrected, self.unchanged - other.unchanged)

    def __iadd__(self, other: Self) -> Self:
        self.added += other.added
        self.corrected += other.corrected
        self.unchanged += other.unchanged
        return self


class Layer(NamedTuple):
    """What one `Staged` has for one tile: the tile's `rows`, and their `places`. `number` says whose tally it is."""

    number: int
    path: Path
    rows: np.ndarray
    places: np.ndarray
    only_gaps: bool


@dataclass
class TileUpdate:
    """A tile's key, the array that holds it now, and what is laid over that, in order."""

    key: str
    stored: str | None
    layers: list[Layer] = field(default_factory=list)


def update_tiles(store: Path, width: int, updates: Sequence[TileUpdate]) -> tuple[dict[str, str], dict[int, Changes]]:
    """Write the tiles that change. Returns their arrays by key, and the tally for each number."""
    written, tallies = {}, defaultdict[int, Changes](Changes)
    for update in updates:
        old = np.empty((0, width)) if update.stored is None else read_array(store / update.stored)[0]
        tile = np.empty((max(len(old), *(layer.rows.max() + 1 for layer in update.layers)), width))
        tile[: len(old)] = old
        tile[len(old) :] = np.nan
        is_used, has_changed = np.arange(len(tile)) < len(old), False
        for layer in update.layers:
            has_changed |= _lay(layer, tile, is_used, tallies[layer.number])
        if has_changed:
            written[update.key] = put(store, f"load/{update.key}", tile, CHUNK_METERS)
    return written, dict(tallies)


def put(store: Path, label: str, values: np.ndarray, rows: int | None = None) -> str:
    """Store an array under a name for its content, and return that. Its folder must be a group already."""
    name = f"{label}.{digest(values)}"
    if not appears((store / name).parent):  # A task that outlives its ingest must not leave a part of a store behind.
        raise RunError(f"{store} was removed while it was being written. Run the command again.")
    if not _is_whole(store / name):
        write_array(store / name, values, rows=rows)
    return name


def _lay(layer: Layer, tile: np.ndarray, is_used: np.ndarray, tally: Changes) -> bool:
    has_changed = False
    for run, columns, values in read_staged(layer.path, layer.places):
        rows = layer.rows[run]
        if is_used[rows].any():
            old = tile[rows, columns]
            given = ~np.isnan(values)
            values = np.where(given & ~np.isnan(old), old, values) if layer.only_gaps else values
            if not tally.count(old, values):
                continue
            values = np.where(given & (old != values), values, old)
        else:
            tally.added += values.size - int(np.count_nonzero(np.isnan(values)))
        tile[rows, columns] = values
        is_used[rows] = has_changed = True
    return has_changed


def _is_whole(array: Path) -> bool:
    """The history may hold this content already. If that copy is damaged, it is deleted, to be written again."""
    try:
        return array.exists() and read_array(array, verify=True) is not None
    except Damaged:
        discard(array)
        return False
